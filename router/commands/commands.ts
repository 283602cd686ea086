import type { Actor } from '../../access/actors.js'
import { unknownDevice } from '../../access/devices.js'
import type { Device, Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { Sequence } from '../../common/ids.js'
import type { JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { BiotShadows } from '../dialects/biot-shadows.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Command, Source } from './command.js'
import { ID_PREFIX } from './command-keys.js'
import type { CommandRecords } from './command-records.js'
import type { Idempotency } from './idempotency.js'
import { advance, after } from './lifecycle.js'
import { checkOptions, checkType, type OptionsInput, resolveOptions } from './options.js'
import type { Queues } from './queues.js'
import type { RetryPolicies } from './retry-policies.js'

/** A command as it is asked for, but for its target. */
export interface Order {
  type: string
  payload?: JsonObject | undefined
  options?: OptionsInput | undefined
}

export interface Origin {
  source?: Source
  /** When a schedule's run was due, if earlier than now. */
  dueAt?: number
  verbatim?: Command['verbatim']
}

interface Parts {
  runtime: Runtime
  principals: Principals
  dialects: Dialects
  biotShadows: BiotShadows
  records: CommandRecords
  queues: Queues
  retryPolicies: RetryPolicies
  idempotency: Idempotency
  zone: string
}

/** The one way in for commands: HTTP, Socket.IO, batches, schedules and reactions all end at `stage`. */
export class Commands {
  readonly #parts: Parts
  readonly #sequence: Sequence

  constructor(parts: Parts) {
    this.#parts = parts
    this.#sequence = new Sequence(parts.runtime.clock)
  }

  start(): void {
    for (const { sequence } of this.#parts.queues.allOpen()) this.#sequence.observe(sequence)
  }

  async send(actor: Actor, deviceId: string, order: Order, idempotencyKey?: string): Promise<Command> {
    const { runtime, idempotency } = this.#parts
    this.checkOrder(actor, order)
    const make = (change: Change): Command => this.stage(change, actor, deviceId, order)
    if (idempotencyKey !== undefined) {
      return idempotency.once(actor, 'command', idempotencyKey, {
        make,
        idOf: ({ commandId }) => commandId,
        recall: (id) => this.get(actor, id),
      })
    }
    const change = new Change()
    const command = make(change)
    await runtime.store.commit(change)
    return command
  }

  /** The checks that hold whatever the device. Call it once before staging an order for any number of them. */
  checkOrder(actor: Actor, { type, options }: Order): void {
    checkType(type)
    if (actor.role?.name !== 'admin' && actor.role?.name !== 'operator')
      throw new Refusal('forbidden', `${actor.name} may not send commands`)
    if (options) checkOptions(options, this.#parts.zone)
  }

  /** The checks that depend on the device. */
  checkTarget(_actor: Actor, deviceId: string, { type, payload = {} }: Order): Device {
    const { principals, dialects, biotShadows } = this.#parts
    const device = principals.device(deviceId)
    if (!device) throw unknownDevice(deviceId)
    const dialect = dialects.of(device)
    const field = dialect.reservedKeys(type)?.find((key) => Object.hasOwn(payload, key))
    if (field)
      throw new Refusal(
        'invalid_payload',
        `The payload may not have ${quote(field)}: the ${dialect.name} message has its own`,
        { field },
      )
    if (dialect.usesShadows)
      biotShadows.check(deviceId, type, { metadata: { context: '-'.repeat(80), state: 'ACTIVE' }, data: payload })
    return device
  }

  /** Adds the command to a change, or throws and leaves the change as it was. */
  stage(
    change: Change,
    actor: Actor,
    deviceId: string,
    order: Order,
    { source, dueAt, verbatim }: Origin = {},
  ): Command {
    const { runtime, principals, queues, retryPolicies, zone } = this.#parts
    const { clock, ids, limits, drops } = runtime
    const device = (verbatim && principals.device(deviceId)) || this.checkTarget(actor, deviceId, order)
    const queue = queues.of(deviceId)
    if (queue.size >= limits.maxOpenCommands) {
      const message = `${deviceId} has ${queue.size} open commands, which is the limit (SIGNALBOX_MAX_OPEN_COMMANDS)`
      drops.record('too_many_commands', { device: deviceId }, `Refused a command: ${message}`)
      throw new Refusal('too_many_commands', message)
    }
    const { type, payload = {}, options: input = {} } = order
    const options = resolveOptions(input, device, retryPolicies.for(type), zone)
    const now = clock.now()
    const startAt = options.scheduledTime === undefined ? (dueAt ?? now) : Date.parse(options.scheduledTime)
    const command: Command = {
      commandId: ID_PREFIX + ids.next(),
      deviceId,
      type,
      status: 'queued',
      payload,
      options,
      metadata: input.metadata ?? {},
      createdBy: actor.name,
      createdAt: now,
      source,
      sequence: this.#sequence.next(),
      verbatim,
      notBefore: startAt > now ? startAt : undefined,
      expiresAt: after(startAt, options.expireAfter),
      attempts: 0,
      retries: 0,
      timeline: [['queued', now]],
    }
    return queue.stage(change, device, advance(command, { kind: 'tick' }, now))
  }

  async get(_actor: Actor, commandId: string): Promise<Command> {
    const record = await this.#parts.records.read(commandId)
    if (!record) throw new Refusal('unknown_command', `There is no command ${quote(commandId)}`)
    return record.value
  }

  /** Cancelling twice is harmless. */
  async cancel(actor: Actor, commandId: string): Promise<Command> {
    const found = await this.get(actor, commandId)
    this.checkOrder(actor, found.verbatim ? { type: 'publish' } : { type: found.type })
    const event = { kind: 'cancelled', note: `Cancelled by ${actor.name}` } as const
    const { command = found } = await this.#parts.queues.of(found.deviceId).submit({ commandId, event })
    if (command.status !== 'cancelled')
      throw new Refusal('command_ended', `The command has already ended: it is ${command.status}`)
    return command
  }
}
