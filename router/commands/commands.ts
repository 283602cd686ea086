import type { Actor } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { unknownDevice } from '../../access/devices.js'
import type { Device, Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import type { JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { checkCondition } from '../conditions.js'
import { type Command, keysOf } from './command.js'
import type { CommandRecords } from './command-records.js'
import { Drafts, type Target } from './drafts.js'
import type { Idempotency } from './idempotency.js'
import { checkOptions, checkType } from './options.js'
import type { Order, Origin, Permit } from './permit.js'
import type { CommandPublisher } from './publisher.js'
import type { Queues } from './queues.js'
import type { RetryPolicies } from './retry-policies.js'
import type { RateLimit } from './rules/rate-limit.js'
import { approversUnder, checkCovered, maySee, permittingRule } from './rules/role-rules.js'
import type { CommandSchemas } from './rules/schemas.js'
import { checkDuration, followUpOf, type Meant } from './timed-orders.js'

interface Parts {
  runtime: Runtime
  principals: Principals
  publisher: CommandPublisher
  records: CommandRecords
  queues: Queues
  retryPolicies: RetryPolicies
  idempotency: Idempotency
  schemas: CommandSchemas
  rateLimit: RateLimit
  audit: Audit
  zone: string
}

/** The one way in for commands: HTTP, Socket.IO, batches, schedules and reactions all get a permit and stage it. */
export class Commands {
  readonly #parts: Parts
  readonly #drafts: Drafts

  constructor(parts: Parts) {
    this.#parts = parts
    this.#drafts = new Drafts(parts)
  }

  async start(): Promise<void> {
    for (const { sequence } of await this.#parts.queues.allOpen()) this.#drafts.sequence.observe(sequence)
  }

  async send(actor: Actor, deviceId: string, order: Order, idempotencyKey?: string): Promise<Command> {
    const { rateLimit, idempotency, queues } = this.#parts
    rateLimit.admit(actor.name)
    checkCondition('options.condition', order.options?.condition)
    const command = await idempotency.commit(actor, 'command', idempotencyKey, {
      make: (change) => this.stage(change, this.permit(actor, order), deviceId),
      idOf: ({ commandId }) => commandId,
      recall: (id) => this.get(actor, id),
    })
    if (keysOf(command).length === 0 && !command.timed) return command
    // From the reply on, those that it supersedes have ended. If an outage is in the way, they end before any is sent.
    const settled = await queues
      .of(deviceId)
      .submit({ commandId: command.commandId })
      .catch(() => undefined)
    return settled?.command ?? command
  }

  /** The checks that hold whatever the device: the role's rule for the type, the schema and the options. */
  permit(actor: Actor, order: Order): Permit {
    const { type, payload = {}, options } = order
    checkType(type)
    const rule = permittingRule(actor, type, payload)
    this.#parts.schemas.check(type, payload)
    if (options) checkOptions(options, this.#parts.zone)
    if (options?.then) permittingRule(actor, options.then.type ?? type, options.then.payload)
    return { actor, order, rule }
  }

  /** For a scheduled publish to a command topic. As with any publish, the right to the topic is all that it needs. */
  permitVerbatim(actor: Actor, order: Order, verbatim: NonNullable<Command['verbatim']>): Permit {
    if (!actor.rights.mayPublish(verbatim.topic))
      throw new Refusal('forbidden', `${actor.name} may not publish to ${quote(verbatim.topic)}`)
    return { actor, order, rule: { allowed: true }, verbatim }
  }

  /** The checks that depend on the device. */
  checkTarget({ actor, order, rule, verbatim }: Permit, deviceId: string): Target {
    const device = this.#parts.principals.device(deviceId)
    checkCovered(actor, rule, deviceId, device)
    if (!device) throw unknownDevice(deviceId)
    const { type, payload = {}, options = {} } = order
    const first = this.#meaningOf(actor, device, type, payload, verbatim)
    if (first.prepared?.isOnce && (options.retryCount ?? options.retry?.count))
      throw new Refusal('invalid_request', 'A button or a toggle is never retried, since it might then act twice')
    if (options.for === undefined) {
      checkDuration(actor, rule, first)
      return { device, first, followUp: undefined, approvers: approversUnder(rule) }
    }
    const then = followUpOf(first, options)
    const followUpRule = permittingRule(actor, then.type, then.payload)
    checkCovered(actor, followUpRule, deviceId, device)
    const followUp = this.#meaningOf(actor, device, then.type, then.payload)
    this.#parts.schemas.check(then.type, followUp.payload)
    checkDuration(actor, rule, first, options.for, followUp)
    return { device, first, followUp, approvers: approversUnder(rule, followUpRule) }
  }

  #meaningOf(actor: Actor, device: Device, type: string, payload: JsonObject, verbatim?: Command['verbatim']): Meant {
    const { publisher, schemas } = this.#parts
    const prepared = publisher.check(device, type, payload, verbatim)
    if (!prepared) return { type, payload }
    // The rules hold for what is meant, too: "Level" must not pass where "level" has a limit.
    permittingRule(actor, type, prepared.payload)
    schemas.check(type, prepared.payload)
    return { type, payload: prepared.payload, prepared }
  }

  /** Adds the command to a change, or rejects and leaves the change as it was. */
  async stage(change: Change, permit: Permit, deviceId: string, origin: Origin = {}): Promise<Command> {
    const stageFor = await this.prepare(change, permit, [deviceId], origin)
    return stageFor(deviceId)
  }

  /** Reads what `stage` needs for many devices at once, and gives the function that does it for each. */
  async prepare(
    change: Change,
    permit: Permit,
    deviceIds: string[],
    origin: Origin,
  ): Promise<(deviceId: string) => Command> {
    const bases = await this.#parts.queues.readBases(deviceIds)
    return (deviceId) => this.#stage(change, permit, deviceId, origin, bases?.get(deviceId))
  }

  #stage(change: Change, permit: Permit, deviceId: string, origin: Origin, base: number | undefined): Command {
    const { runtime, queues, audit } = this.#parts
    const target = this.checkTarget(permit, deviceId)
    const queue = queues.of(deviceId)
    const size = queue.open.count(base)
    if (size >= runtime.limits.maxOpenCommands) {
      const message = `${deviceId} has ${size} open commands, which is the limit (SIGNALBOX_MAX_OPEN_COMMANDS)`
      runtime.drops.record('too_many_commands', { device: deviceId }, `Refused a command: ${message}`)
      throw new Refusal('too_many_commands', message)
    }
    const [draft, followUp] = this.#drafts.of(permit, target, origin)
    // First, so that no update ever sees a timed command without it.
    if (followUp) queue.add(change, target.device, followUp)
    const command = queue.add(change, target.device, draft)
    const { commandId, type, createdBy: actor } = command
    const details = followUp
      ? { commandId, type, for: draft.options.for, followUpId: followUp.commandId }
      : { commandId, type }
    audit.stage(change, {
      actor,
      action: 'command.send',
      target: deviceId,
      details: origin.source ? { ...details, ...origin.source } : details,
    })
    return command
  }

  async get(actor: Actor, commandId: string): Promise<Command> {
    const record = await this.#parts.records.read(commandId)
    if (!record) throw new Refusal('unknown_command', `There is no command ${quote(commandId)}`)
    if (!maySee(actor, record.value)) throw new Refusal('forbidden', `${actor.name} may not see that device's commands`)
    return record.value
  }
}
