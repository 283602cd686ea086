import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { me } from '../../client/api'
import type { Action } from '../../client/records'
import { hasTopics, isAdmin, mayCommand } from '../../client/rights'
import { Card, JsonView } from '../../ui/basics'
import { Check, type Choice, Field, pretty, type Values } from '../../ui/form'
import { ask } from '../../ui/record-form'
import { inexactNumberIn, parsed } from '../../ui/values'
import { useSchemas } from '../commands/payload-fields'
import { withRollout } from '../commands/send'
import { readTarget, TargetFields } from '../commands/target-fields'
import { readWebhook, WebhookFacts, WebhookFields } from './webhook'

export function describeAction({ publish, command, webhook }: Action): string {
  if (webhook) return `Webhook to ${new URL(webhook.url).host}`
  if (!command) return `Publish to ${publish?.topic}`
  const { type, deviceId, deviceIds, group } = command
  const many = deviceIds && (deviceIds.length > 3 ? `${deviceIds.length} devices` : deviceIds.join(', '))
  return `${type} to ${deviceId ?? many ?? (group === undefined ? 'the device it is about' : `the group ${group}`)}`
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
  const [kind, setKind] = useState(webhook ? 'webhook' : publish || !mayCommand() ? 'publish' : 'command')
  const types = useSchemas().map(({ type }) => type)
  const message = typeof publish?.payload === 'string' ? publish.payload : JSON.stringify(publish?.payload)
  return (
    <>
      {mayCommand() && hasTopics('publish') && (
        <Field
          label="Action"
          value={kind}
          onChange={setKind}
          choices={[
            ['command', 'Send a command'],
            ['publish', 'Publish a message'],
            ...(isAdmin() ? [['webhook', 'Call a webhook'] as Choice] : []),
          ]}
        />
      )}
      {kind === 'webhook' && <WebhookFields webhook={webhook} />}
      {kind === 'command' && (
        <div class="stack" key="command">
          <TargetFields value={command} allowsSource={allowsSource} />
          <Field label="Command type" name="type" value={command?.type} required suggestions={types} />
          <Field label="Payload (JSON)" name="payload" rows={4} value={pretty(command?.payload ?? {})} />
        </div>
      )}
      {kind === 'publish' && (
        <div class="stack" key="publish">
          <Field label="Publish to" name="publishTopic" value={publish?.topic} required />
          <Field label="Message" name="message" rows={3} value={message} />
          <Check label="Retain" name="retain" isOn={publish?.retain} />
        </div>
      )}
    </>
  )
}

/** What the form does not show is kept from `old`. */
export function readAction(values: Values, old: Action = {}): Action {
  if (values.text('url')) return { webhook: readWebhook(values) }
  const type = values.text('type')
  const target = type ? readTarget(values, old.command) : undefined
  if (type)
    return {
      command: {
        ...(target && withRollout(target, old.command?.rollout)),
        type,
        payload: values.object('payload'),
        options: old.command?.options,
      },
    }
  // Text is sent as it is, and so keeps a number that JSON would round.
  const text = values.raw('message')
  const json = parsed(text)
  const payload = typeof json === 'object' && !inexactNumberIn(text) ? json : text
  return {
    publish: { ...old.publish, topic: values.raw('publishTopic'), payload, retain: values.isOn('retain') },
  }
}

/** Whoever changes what a schedule or reaction does, or what sets a reaction off, becomes its creator. */
export function askBeforeTakingOver(keys: string[], { createdBy }: { createdBy: string }): void {
  if (createdBy === me.value?.name || !keys.some((key) => ['command', 'publish', 'webhook', 'when'].includes(key)))
    return
  ask(
    `${createdBy} set this up. With your change it becomes yours: it then acts with your rights, without the limits and approvals of ${createdBy}'s role. Save it?`,
  )
}
