import { type Static, Type } from 'typebox'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { TARGET_FIELDS } from '../commands/batches.js'
import { COMMAND_FIELDS } from '../commands/options.js'
import { type Publish, PublishInput, readPublish } from './publish-action.js'

const CommandInput = Closed({ deviceId: Type.Optional(Type.String()), ...TARGET_FIELDS, ...COMMAND_FIELDS })
export type CommandAction = Static<typeof CommandInput>

export const ACTION_FIELDS = { publish: Type.Optional(PublishInput), command: Type.Optional(CommandInput) }

/** What a schedule or a reaction does. */
export type Action = { publish: Publish; command?: undefined } | { command: CommandAction; publish?: undefined }

interface ActionInput {
  publish?: Static<typeof PublishInput>
  command?: CommandAction
}

/** An edit may leave the action out, and then keeps `current`. */
export function readAction({ publish, command }: ActionInput, current?: Action): Action {
  if (publish && !command) return { publish: readPublish(publish) }
  if (command && !publish) return { command }
  if (current && !publish) return current
  throw new Refusal('invalid_request', 'Give either "publish" or "command"')
}

export function actionView({ publish, command }: Action): object {
  if (!publish) return { command }
  const { topic, payload, qos, retain, properties } = publish
  return { publish: { topic, payload, qos, retain, properties } }
}

export function hasTarget({ deviceId, deviceIds, group }: CommandAction): boolean {
  return (deviceId ?? deviceIds ?? group) !== undefined
}
