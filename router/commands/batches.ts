import { setImmediate as nextTurn } from 'node:timers/promises'
import { Type } from 'typebox'
import type { Actor } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { type Devices, groupName } from '../../access/devices.js'
import { type ErrorBody, isRefusal, Refusal } from '../../common/errors.js'
import { timeKey } from '../../common/ids.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { Change } from '../../persistence/change.js'
import { keyPart, under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import { type Command, isOpen, type Status } from './command.js'
import { batchCounts } from './command-keys.js'
import type { Commands, Order, Origin, Permit } from './commands.js'
import type { Idempotency } from './idempotency.js'
import type { RateLimit } from './rules/rate-limit.js'

const RECORDS = 'batch/'
const ID_PREFIX = 'bat_'
/** How many commands are made before others get a turn of the event loop. */
const SLICE = 500
const MAX_BATCH_BYTES = 256 * 1024 * 1024

export const TARGET_FIELDS = {
  deviceIds: Type.Optional(Type.Array(Type.String({ maxLength: 200 }), { minItems: 1 })),
  group: Type.Optional(Type.String()),
}

export interface Targets {
  deviceIds?: string[] | undefined
  group?: string | undefined
}

export interface Rejection {
  deviceId: string
  error: ErrorBody
}

export interface BatchResult {
  batchId: string
  results: (Command | Rejection)[]
}

interface BatchRecord {
  batchId: string
  type: string
  createdAt: number
  createdBy: string
  /** A command's id, or why there is none. */
  results: (string | Rejection)[]
}

interface Parts {
  runtime: Runtime
  devices: Devices
  commands: Commands
  rateLimit: RateLimit
  audit: Audit
  idempotency: Idempotency
}

/** One order to many devices, stored all at once. A device that cannot have it fails alone. */
export class Batches {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  send(actor: Actor, request: Targets & Order, idempotencyKey?: string): Promise<BatchResult> {
    const { idempotency, commands, rateLimit } = this.#parts
    rateLimit.admit(actor.name)
    return idempotency.commit(actor, 'batch', idempotencyKey, {
      make: (change) => this.stage(change, commands.permit(actor, request), request),
      idOf: ({ batchId }) => batchId,
      recall: (id) => this.#recall(actor, id),
    })
  }

  async stage(change: Change, permit: Permit, targets: Targets, origin: Origin = {}): Promise<BatchResult> {
    const { runtime, commands, audit } = this.#parts
    const { actor, order } = permit
    const deviceIds = this.resolve(actor, targets)
    if (deviceIds.length === 0) throw new Refusal('empty_group', `No device is in the group ${quote(targets.group)}`)
    if (deviceIds.length * JSON.stringify([order.payload, order.options]).length > MAX_BATCH_BYTES) {
      throw new Refusal(
        'too_large',
        'Each device gets its own copy of the payload, and these would be over 256 MiB. Send smaller batches',
      )
    }
    const batchId = ID_PREFIX + runtime.ids.next()
    const inBatch = { ...origin, source: { ...origin.source, batchId } }
    const results: BatchResult['results'] = []
    for (const deviceId of deviceIds) {
      try {
        results.push(commands.stage(change, permit, deviceId, inBatch))
      } catch (error) {
        if (!isRefusal(error)) throw error
        void audit.refused(
          { actor: actor.name, action: 'command.send', target: deviceId, details: { type: order.type } },
          error,
        )
        results.push({ deviceId, error: error.toJSON() })
      }
      if (results.length % SLICE === 0) await nextTurn()
    }
    const record: BatchRecord = {
      batchId,
      type: order.type,
      createdAt: runtime.clock.now(),
      createdBy: actor.name,
      results: results.map((result) => ('error' in result ? result : result.commandId)),
    }
    change.putJson(RECORDS + batchId, record)
    return { batchId, results }
  }

  /** Each device once, however often it is listed. A group is those of its devices that the actor sees. */
  resolve(actor: Actor, { deviceIds, group }: Targets): string[] {
    const { runtime, devices } = this.#parts
    if ((deviceIds === undefined) === (group === undefined))
      throw new Refusal('invalid_request', 'Give either "deviceIds" or "group"')
    const name = groupName(group ?? '')
    const ids = deviceIds
      ? [...new Set(deviceIds)]
      : devices
          .all()
          .filter((device) => device.groups.includes(name) && actor.role?.sees(device.name))
          .map((device) => device.name)
          .reverse()
    if (ids.length <= runtime.limits.maxBatchDevices) return ids
    const message = `A batch may have ${runtime.limits.maxBatchDevices} devices, not ${ids.length} (SIGNALBOX_MAX_BATCH_DEVICES)`
    runtime.drops.record('batch_too_large', {}, `Refused a batch. ${message}`)
    throw new Refusal('too_large', message)
  }

  async progress(actor: Actor, batchId: string): Promise<object> {
    const { results, createdAt, ...batch } = await this.#read(actor, batchId)
    const counts = await this.#counts(batchId)
    const total = results.filter((result) => typeof result === 'string').length
    return {
      ...batch,
      createdAt: isoTime(createdAt),
      total,
      counts,
      rejected: results.length - total,
      done: isDone(counts),
    }
  }

  async commandIds(actor: Actor, batchId: string): Promise<string[]> {
    return (await this.#read(actor, batchId)).results.filter((result) => typeof result === 'string')
  }

  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#parts.runtime
    for await (const page of store.scan({ from: RECORDS, to: RECORDS + ID_PREFIX + timeKey(cutoff) })) {
      for (const entry of page) {
        const { batchId } = jsonOf<BatchRecord>(entry)
        const counts = await this.#counts(batchId)
        if (!isDone(counts)) continue
        const change = new Change().remove(entry.key)
        for (const status of Object.keys(counts)) change.remove(batchCounts(batchId) + status)
        await store.commit(change)
      }
    }
  }

  async #counts(batchId: string): Promise<Record<string, number>> {
    const entries = await this.#parts.runtime.store.list(under(batchCounts(batchId)))
    return Object.fromEntries(entries.map((entry) => [lastLevel(entry.key), jsonOf<number>(entry)]))
  }

  async #read(actor: Actor, batchId: string): Promise<BatchRecord> {
    const record = await this.#parts.runtime.store.getJson<BatchRecord>(RECORDS + keyPart(batchId))
    if (!record) throw new Refusal('unknown_batch', `There is no batch ${quote(batchId)}`)
    if (record.value.createdBy !== actor.name && !actor.role?.seesEveryDevice)
      throw new Refusal('forbidden', `${actor.name} may not see others' batches`)
    return record.value
  }

  async #recall(actor: Actor, batchId: string): Promise<BatchResult> {
    const { results } = await this.#read(actor, batchId)
    const recalled = results.map((result) =>
      typeof result === 'string' ? this.#parts.commands.get(actor, result) : result,
    )
    return { batchId, results: await Promise.all(recalled) }
  }
}

function isDone(counts: Record<string, number>): boolean {
  return !Object.keys(counts).some((status) => isOpen({ status: status as Status }))
}
