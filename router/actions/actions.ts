import type { Actor, Actors, Creator } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { coversDevice, coversGroup } from '../../access/permissions.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { quote, shorten } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Batches, Rejection } from '../commands/batches.js'
import type { Source } from '../commands/command.js'
import type { Commands } from '../commands/commands.js'
import { textOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import type { RateLimit } from '../governance/rate-limit.js'
import { type Action, type CommandAction, hasTarget } from './action.js'
import { checkPublish, type Publish, publishedMessage } from './publish-action.js'

interface Parts {
  broker: BrokerPort
  principals: Principals
  actors: Actors
  dialects: Dialects
  commands: Commands
  batches: Batches
  rateLimit: RateLimit
  audit: Audit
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

  /** Whether the actor may know of what `creator` has set up. */
  maySee({ uid, role, rights }: Actor, creator: Creator, { publish, command }: Action): boolean {
    if (uid === creator.uid) return true
    if (publish) return rights.maySubscribe(publish.topic) || rights.mayPublish(publish.topic)
    if (!role || role.seesEveryDevice) return role !== undefined
    const { deviceId, deviceIds, group } = command
    return group === undefined ? (deviceIds ?? [deviceId ?? '']).every((id) => role.sees(id)) : role.seesGroup(group)
  }

  /** Whether the actor may change or end it. Moving someone's commands in time would be using their rights. */
  checkControl(actor: Actor, creator: Creator, { publish }: Action): void {
    if (actor.uid === creator.uid || actor.role?.isOperator) return
    if (!publish) throw new Refusal('forbidden', `Only ${creator.name}, an operator or an admin may change this`)
    checkPublish(actor, publish)
  }

  /** Refuses now what would be refused at a run. */
  check(actor: Actor, { publish, command }: Action): void {
    const { commands, batches, principals } = this.#parts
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
    const permit = commands.permit(actor, command)
    if (!hasTarget(command)) return
    // A group's devices come and go, so each is judged at its run. One that is all out of reach is refused now.
    const ids = deviceId === undefined ? batches.resolve(actor, command) : [deviceId]
    if (group === undefined) for (const id of ids) commands.checkTarget(permit, id)
    else if (
      !coversGroup(permit.rule, group) &&
      !ids.some((id) => coversDevice(permit.rule, id, principals.device(id)))
    ) {
      throw new Refusal('forbidden', `${actor.name} may send this command to no device of the group ${quote(group)}`)
    }
  }

  /**
   * Adds what the action does to a change, or throws and leaves the change as it was. It is done with the rights that
   * the one it is done for has now.
   */
  async perform(
    change: Change,
    doneFor: Creator,
    { publish, command }: Action,
    occasion: Occasion,
  ): Promise<Performance> {
    try {
      const actor = this.actorFor(doneFor)
      return await (publish
        ? this.#publish(change, actor, publish, occasion)
        : this.#command(change, actor, command, occasion))
    } catch (error) {
      const target = occasion.source.scheduleId ?? occasion.source.reactionId ?? ''
      if (isRefusal(error))
        this.#parts.audit.refused(
          { actor: doneFor.name, action: publish ? 'mqtt.publish' : 'command.send', target },
          error,
        )
      throw error
    }
  }

  async #command(
    change: Change,
    actor: Actor,
    command: CommandAction,
    { source, dueAt, aboutDevice }: Occasion,
  ): Promise<Performance> {
    const { commands, batches, rateLimit } = this.#parts
    const permit = commands.permit(actor, command)
    const origin = { source, dueAt, delayMs: rateLimit.reserve(actor.name) }
    const deviceId = hasTarget(command) ? command.deviceId : aboutDevice
    if (deviceId !== undefined) return { commandId: commands.stage(change, permit, deviceId, origin).commandId }
    if (!hasTarget(command))
      throw new Refusal('unknown_device', 'The command has no target, and the message was about no device')
    const { batchId, results } = await batches.stage(change, permit, command, origin)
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
    if (device.signCommands && !isObject(publish.payload))
      throw new Refusal('invalid_payload', `${device.name} takes signed messages, and only a JSON object can be signed`)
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
      commandId: commands.stage(
        change,
        commands.permitVerbatim(actor, { type, payload, options }, verbatim),
        device.name,
        { source, dueAt },
      ).commandId,
    }
  }
}
