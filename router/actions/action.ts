import { type Actor, isAdmin } from '../../access/actors.js'
import { groupName } from '../../access/devices.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson } from '../../common/json.js'
import { Closed } from '../../common/shapes.js'
import { refusePadded } from '../../common/topics.js'
import { type Static, Type } from '../../common/typebox.js'
import { TARGET_FIELDS } from '../commands/batches.js'
import { COMMAND_FIELDS } from '../commands/options.js'
import { checkCondition } from '../conditions.js'
import { isTemplate } from '../templates/liquid.js'
import { checkTemplates } from '../templates/templates.js'
import { readWebhook, type Webhook, WebhookInput, webhookView } from '../webhooks/webhook.js'
import { IsTemplate, type Publish, PublishInput, readPublish } from './publish-action.js'

const CommandInput = Closed({
  deviceId: Type.Optional(Type.String()),
  ...TARGET_FIELDS,
  ...COMMAND_FIELDS,
  template: IsTemplate,
})
export type CommandAction = Static<typeof CommandInput>

export const ACTION_FIELDS = {
  publish: Type.Optional(PublishInput),
  command: Type.Optional(CommandInput),
  webhook: Type.Optional(WebhookInput),
}

/** What a schedule or a reaction does. */
export type Action =
  | { publish: Publish; command?: undefined; webhook?: undefined }
  | { command: CommandAction; publish?: undefined; webhook?: undefined }
  | { webhook: Webhook; publish?: undefined; command?: undefined }

export interface ActionInput {
  publish?: Static<typeof PublishInput>
  command?: CommandAction
  webhook?: Static<typeof WebhookInput>
}

/** An edit that leaves the action out, or gives an equal one, gets `current` itself. */
export function readAction(input: ActionInput, current?: Action): Action {
  const action = actionIn(input, current)
  if (current && isSameJson(meaningOf(action), meaningOf(current))) return current
  const { publish, command } = action
  if (publish) refusePadded('publish.topic', [publish.topic], current?.publish && [current.publish.topic])
  checkCondition('command.options.condition', command?.options?.condition, current?.command?.options?.condition)
  if (publish?.template) {
    checkTemplates(publish.payload, 'publish.payload')
    if (isTemplate(publish.topic))
      throw new Refusal('invalid_request', 'Only the payload may hold templates, and not the topic', {
        field: 'publish.topic',
      })
  }
  if (command?.template) {
    checkTemplates(command.payload ?? {}, 'command.payload')
    checkTemplates(command.options?.then?.payload ?? {}, 'command.options.then.payload')
  }
  return action
}

function actionIn({ publish, command, webhook }: ActionInput, current: Action | undefined): Action {
  if ([publish, command, webhook].filter(Boolean).length <= 1) {
    if (publish) return { publish: readPublish(publish) }
    if (command) return { command }
    if (webhook) return { webhook: readWebhook(webhook, current?.webhook) }
    if (current) return current
  }
  throw new Refusal('invalid_request', 'Give either "publish" or "command" or "webhook"')
}

/** What an action does, however it was written. */
function meaningOf({ publish, command, webhook }: Action): object {
  if (publish) return { ...publish, properties: publish.properties ?? {}, text: undefined, isQuiet: undefined }
  if (!command) return { ...webhook, headers: Object.fromEntries(webhook.headers) }
  const { payload = {}, options = {}, group } = command
  return { ...command, template: command.template || undefined, payload, options, group: group && groupName(group) }
}

export function actionView({ publish, command, webhook }: Action, reader: Actor): object {
  if (webhook) return { webhook: webhookView(webhook, isAdmin(reader)) }
  if (!publish) return { command }
  const { topic, payload, qos, retain, properties, template } = publish
  return { publish: { topic, payload, template, qos, retain, properties } }
}

/** Adds a secret that the server has just made to a view. It is never shown again. */
export function withNewSecret(view: object, { webhook }: Action, input: ActionInput, before?: Action): object {
  const isNew = webhook && input.webhook && input.webhook.secret === undefined && !before?.webhook
  return isNew ? { ...view, webhook: { ...webhookView(webhook, true), secret: webhook.secret } } : view
}

export function hasTarget({ deviceId, deviceIds, group }: CommandAction): boolean {
  return (deviceId ?? deviceIds ?? group) !== undefined
}
