import { type Actor, type Creator, isAdmin } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { isUnheard } from '../../access/description.js'
import { emptyGroupWarning, unknownDevice } from '../../access/devices.js'
import { coversDevice, coversGroup } from '../../access/permissions.js'
import type { Device } from '../../access/principals.js'
import type { Message } from '../../broker/port.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { quote, shorten } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Rejection } from '../commands/batch-records.js'
import type { Batches, Targets } from '../commands/batches.js'
import type { Commands } from '../commands/commands.js'
import { checkOptions, checkType } from '../commands/options.js'
import type { Origin, Permit } from '../commands/permit.js'
import type { RateLimit } from '../commands/rules/rate-limit.js'
import { checkCovered, permittingRule } from '../commands/rules/role-rules.js'
import { checkPlannedDuration } from '../commands/timed-orders.js'
import { textOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Deliveries } from '../webhooks/deliveries.js'
import type { Webhook } from '../webhooks/webhook.js'
import { type Action, type CommandAction, hasTarget } from './action.js'
import { bodyOf, type FillingParts, filled } from './filling.js'
import { type GatewayParts, hasGateway } from './gateways.js'
import type { Occasion } from './occasion.js'
import { checkPublish, type Publish, publishedMessage } from './publish-action.js'

interface Parts extends FillingParts, GatewayParts {
  dialects: Dialects
  commands: Commands
  batches: Batches
  rateLimit: RateLimit
  audit: Audit
  deliveries: Deliveries
}

export interface Performance {
  commandId?: string
  batchId?: string
  webhookId?: string
  /** How many of a batch's devices got no command. */
  rejected?: number
}

/** A webhook reaches whatever the server can, and carries data out. */
function checkAdmin(actor: Actor): void {
  if (!isAdmin(actor))
    throw new Refusal('forbidden', `Only an admin may set up, change or run a webhook, and ${actor.name} is none`)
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
    if (!command) return false
    const { deviceId, deviceIds, group } = command
    return group === undefined ? (deviceIds ?? [deviceId ?? '']).every((id) => role.sees(id)) : role.seesGroup(group)
  }

  /** Whether the actor may change or end it. Moving someone's commands in time would be using their rights. */
  checkControl(actor: Actor, creator: Creator, { publish, webhook }: Action): void {
    if (webhook) checkAdmin(actor)
    if (actor.uid === creator.uid || actor.role?.isOperator) return
    if (!publish) throw new Refusal('forbidden', `Only ${creator.name}, an operator or an admin may change this`)
    checkPublish(actor, publish)
  }

  /** A group may be filled later, so an empty one is not refused. */
  warningOf({ command }: Action): string | undefined {
    return command?.group === undefined ? undefined : emptyGroupWarning(this.#parts.principals, [command.group])
  }

  makesCommands({ publish, command }: Action): boolean {
    return publish ? this.#parts.dialects.addresseeOf(publish.topic) !== undefined : command !== undefined
  }

  /** Refuses now what would be refused at a run. */
  check(actor: Actor, { publish, command }: Action): void {
    const { commands, batches, principals } = this.#parts
    if (publish) {
      checkPublish(actor, publish)
      const queued = this.#asCommand(actor, publish, publishedMessage(publish))
      if (queued) commands.checkTarget(queued.permit, queued.device.name)
      return
    }
    if (!command) {
      checkAdmin(actor)
      return
    }
    const { deviceId, deviceIds, group, options } = command
    if ([deviceId, deviceIds, group].filter((target) => target !== undefined).length > 1) {
      throw new Refusal('invalid_request', 'Give only one of "deviceId", "deviceIds" and "group"')
    }
    if (command.rollout && (deviceIds ?? group) === undefined)
      throw new Refusal('invalid_request', '"rollout" is for a batch: give "deviceIds" or "group"', {
        field: 'rollout',
      })
    if (options?.scheduledTime !== undefined) {
      throw new Refusal(
        'invalid_request',
        '"options.scheduledTime" is for a single command; here each run has its own time',
      )
    }
    const permit = command.template ? this.#permitUnfilled(actor, command) : commands.permit(actor, command)
    checkPlannedDuration(actor, permit.rule, command.type, options)
    if (!hasTarget(command)) return
    // A group's devices come and go, so each is judged at its run. One that is all out of reach is refused now.
    const ids = deviceId === undefined ? batches.resolve(actor, command) : [deviceId]
    const checkTarget = (id: string): unknown => {
      const isKnown = !actor.plansAhead || !isUnheard(principals.device(id)?.described)
      if (!command.template && isKnown) return commands.checkTarget(permit, id)
      checkCovered(actor, permit.rule, id, principals.device(id))
      if (!principals.device(id)) throw unknownDevice(id)
    }
    if (group === undefined) for (const id of ids) checkTarget(id)
    else if (
      !coversGroup(permit.rule, group) &&
      !ids.some((id) => coversDevice(permit.rule, id, principals.device(id)))
    ) {
      throw new Refusal('forbidden', `${actor.name} may send this command to no device of the group ${quote(group)}`)
    }
  }

  /** Not for staging: a template's payload is judged at each run, when it is known. */
  #permitUnfilled(actor: Actor, order: CommandAction): Permit {
    checkType(order.type)
    if (order.options) checkOptions(order.options, this.#parts.zone)
    if (order.options?.then?.type !== undefined) permittingRule(actor, order.options.then.type)
    return { actor, order, rule: permittingRule(actor, order.type) }
  }

  /**
   * Adds what the action does to a change, or throws and leaves the change as it was. It is done with the rights that
   * the one it is done for has now.
   */
  async perform(change: Change, doneFor: Creator, action: Action, occasion: Occasion): Promise<Performance> {
    const { publish, command } = action
    try {
      const actor = this.actorFor(doneFor)
      const ready = (publish ?? command)?.template ? await filled(this.#parts, actor, action, occasion) : action
      if (ready.publish) return await this.#publish(change, actor, ready.publish, occasion)
      if (ready.command) return await this.#command(change, actor, ready.command, occasion)
      return await this.#webhook(change, actor, ready.webhook, occasion)
    } catch (error) {
      const target = occasion.source.scheduleId ?? occasion.source.reactionId ?? ''
      if (isRefusal(error))
        void this.#parts.audit.refused(
          { actor: doneFor.name, action: publish ? 'mqtt.publish' : command ? 'command.send' : 'webhook.send', target },
          error,
        )
      throw error
    }
  }

  async #command(change: Change, actor: Actor, command: CommandAction, occasion: Occasion): Promise<Performance> {
    const { commands, rateLimit } = this.#parts
    const { source, dueAt, aboutDevice } = occasion
    const permit = commands.permit(actor, command)
    const origin = { source, dueAt, delayMs: rateLimit.reserve(actor.name) }
    try {
      if (hasTarget(command) && command.deviceId === undefined)
        return await this.#batch(change, permit, command, origin)
      const deviceId = command.deviceId ?? aboutDevice
      if (deviceId === undefined)
        throw new Refusal('unknown_device', 'The command has no target, and the message was about no device')
      return { commandId: (await commands.stage(change, permit, deviceId, origin)).commandId }
    } catch (error) {
      rateLimit.release(actor.name)
      throw error
    }
  }

  async #webhook(change: Change, actor: Actor, webhook: Webhook, occasion: Occasion): Promise<Performance> {
    const { source } = occasion
    checkAdmin(actor)
    const body = await bodyOf(this.#parts, actor, webhook, occasion)
    return { webhookId: await this.#parts.deliveries.stage(change, source.scheduleId ?? source.reactionId ?? '', body) }
  }

  async #batch(change: Change, permit: Permit, targets: Targets, origin: Origin): Promise<Performance> {
    const { batchId, results } = await this.#parts.batches.stage(change, permit, targets, origin)
    const rejections = results.filter((result): result is Rejection => 'error' in result)
    const [first] = rejections
    if (first && rejections.length === results.length) {
      const { code, message, details } = first.error
      throw new Refusal(code as Refusal['code'], `No device got the command. ${message}`, details)
    }
    return { batchId, rejected: rejections.length }
  }

  async #publish(change: Change, actor: Actor, publish: Publish, occasion: Occasion): Promise<Performance> {
    const { broker, commands } = this.#parts
    const { source, dueAt, graceSeconds } = occasion
    checkPublish(actor, publish)
    const message = { ...publishedMessage(publish), isQuiet: publish.isQuiet || source.reactionId !== undefined }
    const queued = this.#asCommand(actor, publish, message, graceSeconds)
    if (queued && !(await hasGateway(this.#parts, queued.device, message.topic)))
      return {
        commandId: (await commands.stage(change, queued.permit, queued.device.name, { source, dueAt })).commandId,
      }
    await broker.offer(message, actor)
    broker.stage(change, message)
    return {}
  }

  /** A publish to a registered device's command topic waits in that device's queue. */
  #asCommand(
    actor: Actor,
    publish: Publish,
    { topic, payload: bytes, isQuiet = false }: Message,
    graceSeconds?: number,
  ): { permit: Permit; device: Device } | undefined {
    const { principals, dialects, commands } = this.#parts
    const addressee = dialects.addresseeOf(topic)
    const device = addressee && principals.device(addressee.deviceId)
    if (!device || device.dialect !== addressee.dialect.name) return undefined
    if (device.signCommands && !isObject(publish.payload))
      throw new Refusal('invalid_payload', `${device.name} takes signed messages, and only a JSON object can be signed`)
    const payload = isObject(publish.payload) ? publish.payload : {}
    const named = textOf(addressee.dialect.typeOf?.(topic, payload)) || 'publish'
    const type = shorten(named, 63).replace(/[^\w.:-]/g, '_')
    // A dead connection can swallow it for minutes, and it must then still go to the next one.
    const { properties } = publish
    const seconds = graceSeconds && Math.min(graceSeconds, properties?.messageExpiryInterval ?? graceSeconds)
    const waits = { expireAfter: seconds, timeout: seconds }
    const options = { completeOn: 'delivery', retryCount: 0, ...waits } as const
    const verbatim = { topic, text: bytes.toString(), isQuiet, properties }
    return { permit: commands.permitVerbatim(actor, { type, payload, options }, verbatim), device }
  }
}
