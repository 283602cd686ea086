import type { Actor } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { unknownDevice } from '../../access/devices.js'
import type { Rule } from '../../access/permissions.js'
import type { Device, Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { Sequence } from '../../common/ids.js'
import type { JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { checkCondition } from '../conditions.js'
import type { Prepared } from '../described/orders.js'
import type { Command, Source } from './command.js'
import { ID_PREFIX } from './command-keys.js'
import type { CommandRecords } from './command-records.js'
import type { Idempotency } from './idempotency.js'
import { advance, after } from './lifecycle.js'
import { checkOptions, checkType, type OptionsInput, resolveOptions } from './options.js'
import type { CommandPublisher } from './publisher.js'
import type { Queues } from './queues.js'
import type { RetryPolicies } from './retry-policies.js'
import type { RateLimit } from './rules/rate-limit.js'
import { approversUnder, checkCovered, maySee, permittingRule } from './rules/role-rules.js'
import type { CommandSchemas } from './rules/schemas.js'

/** A command as it is asked for, but for its target. */
export interface Order {
  type: string
  payload?: JsonObject | undefined
  options?: OptionsInput | undefined
}

/** An order that its sender may give, to the devices that `rule` covers. Only `Commands` makes one. */
export interface Permit {
  actor: Actor
  order: Order
  rule: Rule
  verbatim?: Command['verbatim']
}

interface Target {
  device: Device
  /** Only for a described device. */
  prepared?: Prepared
}

export interface Origin {
  source?: Source
  /** When a schedule's run was due, if earlier than now. */
  dueAt?: number
  /** How long the rate limit holds it back. */
  delayMs?: number
  isInRollout?: boolean
}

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
  readonly #sequence: Sequence

  constructor(parts: Parts) {
    this.#parts = parts
    this.#sequence = new Sequence(parts.runtime.clock)
  }

  async start(): Promise<void> {
    for (const { sequence } of await this.#parts.queues.allOpen()) this.#sequence.observe(sequence)
  }

  send(actor: Actor, deviceId: string, order: Order, idempotencyKey?: string): Promise<Command> {
    this.#parts.rateLimit.admit(actor.name)
    checkCondition('options.condition', order.options?.condition)
    return this.#parts.idempotency.commit(actor, 'command', idempotencyKey, {
      make: (change) => this.stage(change, this.permit(actor, order), deviceId),
      idOf: ({ commandId }) => commandId,
      recall: (id) => this.get(actor, id),
    })
  }

  /** The checks that hold whatever the device: the role's rule for the type, the schema and the options. */
  permit(actor: Actor, order: Order): Permit {
    const { type, payload = {}, options } = order
    checkType(type)
    const rule = permittingRule(actor, type, payload)
    this.#parts.schemas.check(type, payload)
    if (options) checkOptions(options, this.#parts.zone)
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
    const { principals, publisher, schemas } = this.#parts
    const device = principals.device(deviceId)
    checkCovered(actor, rule, deviceId, device)
    if (!device) throw unknownDevice(deviceId)
    const { type, payload = {}, options: { retry, retryCount = retry?.count } = {} } = order
    const prepared = publisher.check(device, type, payload, verbatim)
    if (!prepared) return { device }
    // The rules hold for what is meant, too: "Level" must not pass where "level" has a limit.
    permittingRule(actor, type, prepared.payload)
    schemas.check(type, prepared.payload)
    if (prepared.isOnce && retryCount)
      throw new Refusal('invalid_request', 'A button or a toggle is never retried, since it might then act twice')
    return { device, prepared }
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
    const command = queue.add(change, target.device, this.#draft(permit, target, origin))
    const { commandId, type, createdBy: actor } = command
    audit.stage(change, {
      actor,
      action: 'command.send',
      target: deviceId,
      details: origin.source ? { commandId, type, ...origin.source } : { commandId, type },
    })
    return command
  }

  async get(actor: Actor, commandId: string): Promise<Command> {
    const record = await this.#parts.records.read(commandId)
    if (!record) throw new Refusal('unknown_command', `There is no command ${quote(commandId)}`)
    if (!maySee(actor, record.value)) throw new Refusal('forbidden', `${actor.name} may not see that device's commands`)
    return record.value
  }

  #draft({ actor, order, rule, verbatim }: Permit, { device, prepared }: Target, origin: Origin): Command {
    const { runtime, publisher, retryPolicies, zone } = this.#parts
    const { source, dueAt, delayMs = 0, isInRollout } = origin
    const { type, payload = {}, options: input = {} } = order
    const policy = prepared?.isOnce ? undefined : (retryPolicies.for(type) ?? prepared?.retry)
    const defaults = { policy, expireAfter: publisher.fetchingOf(device)?.expireAfter }
    const options = resolveOptions({ ...prepared?.options, ...input }, device, defaults, zone)
    const now = runtime.clock.now()
    const startAt = options.scheduledTime === undefined ? (dueAt ?? now) : Date.parse(options.scheduledTime)
    const expiresAt = after(startAt, options.expireAfter)
    const notBefore = Math.min(Math.max(startAt, now + delayMs), expiresAt)
    const approvers = approversUnder(rule)
    const status = approvers ? 'awaiting_approval' : 'queued'
    const command: Command = {
      commandId: ID_PREFIX + runtime.ids.next(),
      deviceId: device.name,
      type,
      status,
      payload: prepared?.payload ?? payload,
      controls: prepared?.controls,
      keys: prepared?.keys,
      isOnce: prepared?.isOnce,
      options,
      metadata: input.metadata ?? {},
      createdBy: actor.name,
      senderUid: actor.uid,
      createdAt: now,
      source,
      madeOn: source ? undefined : runtime.nodes.id,
      sequence: this.#sequence.next(),
      verbatim,
      approvers,
      turn: isInRollout ? 'waiting' : undefined,
      notBefore: notBefore > now ? notBefore : undefined,
      expiresAt,
      attempts: 0,
      retries: 0,
      timeline: [[status, now]],
    }
    return advance(command, { kind: 'tick' }, now)
  }
}
