import type { Actor, Actors, Creator } from '../../access/actors.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { shorten } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Batches, Rejection } from '../commands/batches.js'
import type { Source } from '../commands/command.js'
import type { Commands } from '../commands/commands.js'
import { textOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { type Action, type CommandAction, hasTarget } from './action.js'
import { checkPublish, type Publish, publishedMessage } from './publish-action.js'

interface Parts {
  broker: BrokerPort
  principals: Principals
  actors: Actors
  dialects: Dialects
  commands: Commands
  batches: Batches
}

export interface Occasion {
  source: Source
  dueAt: number
  /** How long a publish to a device's command topic may wait for the device. */
  patienceSeconds: number
  /** For a command that names no target. */
  aboutDevice?: string | undefined
}

export interface Performance {
  commandId?: string
  batchId?: string
  /** How many of a batch's devices got no command. */
  rejected?: number
}

/** Checks and performs actions, with the rights of whoever they are done for. */
export class Actions {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The creator of a schedule or reaction, with the rights that they have now. */
  actorFor(creator: Creator): Actor {
    const actor = this.#parts.actors.behind(creator)
    if (!actor) throw new Refusal('forbidden', `Its creator, ${creator.name}, has been deleted`)
    return actor
  }

  /** Whether someone may pause, change or end what `creator` has set up. */
  checkControl(actor: Actor, creator: Creator, { publish, command }: Action): void {
    if (actor.uid === creator.uid) return
    if (publish) checkPublish(actor, publish)
    else this.#parts.commands.checkOrder(actor, command)
  }

  /** Refuses now what would be refused at a run. */
  check(actor: Actor, { publish, command }: Action): void {
    const { commands, batches } = this.#parts
    if (publish) {
      checkPublish(actor, publish)
      return
    }
    const { deviceId, deviceIds, group, options } = command
    if ([deviceId, deviceIds, group].filter((target) => target !== undefined).length > 1) {
      throw new Refusal('invalid_request', 'Give only one of "deviceId", "deviceIds" and "group"')
    }
    if (options?.scheduledTime !== undefined) {
      throw new Refusal(
        'invalid_request',
        '"options.scheduledTime" is for a single command; here each run has its own time',
      )
    }
    commands.checkOrder(actor, command)
    if (!hasTarget(command)) return
    for (const id of deviceId === undefined ? batches.resolve(actor, command) : [deviceId])
      commands.checkTarget(actor, id, command)
  }

  /** Adds what the action does to a change, or throws and leaves the change as it was. */
  perform(change: Change, actor: Actor, { publish, command }: Action, occasion: Occasion): Promise<Performance> {
    return publish ? this.#publish(change, actor, publish, occasion) : this.#command(change, actor, command, occasion)
  }

  async #command(
    change: Change,
    actor: Actor,
    command: CommandAction,
    { source, dueAt, aboutDevice }: Occasion,
  ): Promise<Performance> {
    const { commands, batches } = this.#parts
    const deviceId = hasTarget(command) ? command.deviceId : aboutDevice
    if (deviceId !== undefined) {
      commands.checkOrder(actor, command)
      return { commandId: commands.stage(change, actor, deviceId, command, { source, dueAt }).commandId }
    }
    if (!hasTarget(command))
      throw new Refusal('unknown_device', 'The command has no target, and the message was about no device')
    const { batchId, results } = await batches.stage(change, actor, command, { source, dueAt })
    const rejections = results.filter((result): result is Rejection => 'error' in result)
    const [first] = rejections
    if (first && rejections.length === results.length) {
      throw new Refusal(first.error.code as Refusal['code'], `No device got the command. ${first.error.message}`)
    }
    return { batchId, rejected: rejections.length }
  }

  async #publish(
    change: Change,
    actor: Actor,
    publish: Publish,
    { source, dueAt, patienceSeconds }: Occasion,
  ): Promise<Performance> {
    const { broker, principals, dialects, commands } = this.#parts
    checkPublish(actor, publish)
    const message = { ...publishedMessage(publish), isQuiet: publish.isQuiet || source.reactionId !== undefined }
    const addressee = dialects.addresseeOf(publish.topic)
    const device = addressee && principals.device(addressee.deviceId)
    if (!device || device.dialect !== addressee.dialect.name) {
      await broker.offer(message, actor)
      broker.stage(change, message)
      return {}
    }
    const payload = isObject(publish.payload) ? publish.payload : {}
    const type = shorten(textOf(addressee.dialect.typeOf?.(publish.topic, payload)) || 'publish', 63).replace(
      /[^\w.:-]/g,
      '_',
    )
    // A dead connection can swallow it for minutes, and it must then still go to the next one.
    const options = {
      completeOn: 'delivery',
      expireAfter: patienceSeconds,
      timeout: patienceSeconds,
      retryCount: 0,
    } as const
    const verbatim = { topic: publish.topic, text: message.payload.toString(), isQuiet: message.isQuiet }
    return {
      commandId: commands.stage(change, actor, device.name, { type, payload, options }, { source, dueAt, verbatim })
        .commandId,
    }
  }
}
