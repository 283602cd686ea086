import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { me } from '../../client/api'
import type { Action } from '../../client/records'
import { hasTopics, isAdmin, mayCommand } from '../../client/rights'
import { Card, JsonView } from '../../ui/basics'
import { Check, type Choice, Field, type Values } from '../../ui/form'
import { ask } from '../../ui/record-form'
import { inexactNumberIn, parsed } from '../../ui/values'
import { withRollout } from '../commands/send'
import { readTarget } from '../commands/target-fields'
import { useRereading } from './guard-fields'
import { CommandFields, readOrder, SetFields, setsOneControl, TEMPLATE_LABEL } from './order-fields'
import { actionInWords, lengthInWords, targetInWords } from './sentences'
import { readWebhook, WebhookFacts, WebhookFields } from './webhook'

export function describeAction({ publish, command, webhook }: Action): string {
  if (webhook) return `Webhook to ${new URL(webhook.url).host}`
  if (!command) return `Publish to ${publish?.topic}`
  if (command.type === 'set') return actionInWords({ command })
  const { type, options: { for: seconds } = {} } = command
  return `${type} to ${targetInWords(command)}${typeof seconds === 'number' ? ` for ${lengthInWords(seconds)}` : ''}`
}

export function ActionCard({ action }: { action: Action }): VNode {
  const { webhook, command, publish } = action
  return (
    <Card title={describeAction(action)}>
      {webhook ? <WebhookFacts webhook={webhook} /> : <JsonView value={(command ?? publish)?.payload ?? {}} />}
    </Card>
  )
}

/** What a schedule or a reaction does. */
export function ActionFields({
  value: { publish, command, webhook } = {},
  allowsSource,
}: {
  value?: Action | undefined
  allowsSource?: boolean
}): VNode {
  const [kind, setKind] = useState(
    webhook ? 'webhook' : publish || !mayCommand() ? 'publish' : command && setsOneControl(command) ? 'set' : 'command',
  )
  const element = useRereading(kind)
  const message = typeof publish?.payload === 'string' ? publish.payload : JSON.stringify(publish?.payload)
  return (
    <div class="stack" ref={element}>
      {mayCommand() && (
        <Field
          label="Action"
          value={kind}
          onChange={setKind}
          choices={[
            ['command', 'Send a command'],
            ['set', 'Switch or set a control'],
            ...(hasTopics('publish') ? [['publish', 'Publish a message'] as Choice] : []),
            ...(isAdmin() ? [['webhook', 'Call a webhook'] as Choice] : []),
          ]}
        />
      )}
      {kind === 'webhook' && <WebhookFields webhook={webhook} />}
      {kind === 'command' && <CommandFields command={command} allowsSource={allowsSource} />}
      {kind === 'set' && <SetFields command={command} allowsSource={allowsSource} />}
      {kind === 'publish' && (
        <div class="stack" key="publish">
          <Field label="Publish to" name="publishTopic" value={publish?.topic} required />
          <Field label="Message" name="message" rows={3} value={message} />
          <Check label="Retain" name="retain" isOn={publish?.retain} />
          <Check label={TEMPLATE_LABEL} name="template" isOn={publish?.template} />
        </div>
      )}
    </div>
  )
}

/** What the form does not show is kept from `old`. */
export function readAction(values: Values, old: Action = {}): Action {
  if (values.text('url')) return { webhook: readWebhook(values, old.webhook) }
  const type = values.text('type') ?? values.text('control')
  const target = type ? readTarget(values, old.command) : undefined
  if (type)
    return {
      command: {
        ...(target && withRollout(target, old.command?.rollout)),
        ...readOrder(values, old.command),
      },
    }
  // Text is sent as it is, and so keeps a number that JSON would round.
  const text = values.raw('message')
  const json = parsed(text)
  const payload = typeof json === 'object' && !inexactNumberIn(text) ? json : text
  return {
    publish: {
      ...old.publish,
      topic: values.raw('publishTopic'),
      payload,
      retain: values.isOn('retain'),
      template: values.isOn('template'),
    },
  }
}

/** Whoever changes what a schedule or reaction does, or what sets a reaction off, becomes its creator. */
export function askBeforeTakingOver(keys: string[], { createdBy }: { createdBy: string }): void {
  if (
    createdBy === me.value?.name ||
    !keys.some((key) => ['command', 'publish', 'webhook', 'when', 'onlyIf'].includes(key))
  )
    return
  ask(
    `${createdBy} set this up. With your change it becomes yours: it then acts with your rights, without the limits and approvals of ${createdBy}'s role. Save it?`,
  )
}
