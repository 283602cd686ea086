import type { Actor } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import { type Devices, groupName } from '../../access/devices.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { heapHasRoom, noMemory } from '../../common/heap.js'
import type { Page, PageRequest } from '../../common/paging.js'
import { Slices } from '../../common/slices.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { Type } from '../../common/typebox.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { checkCondition } from '../conditions.js'
import { BATCH_ID_PREFIX, type BatchRecord, type BatchRecords, commandIdsIn, type Rejection } from './batch-records.js'
import type { Command } from './command.js'
import type { Commands } from './commands.js'
import type { HoldUps } from './hold-ups.js'
import type { Idempotency } from './idempotency.js'
import type { Order, Origin, Permit } from './permit.js'
import { RolloutPlan } from './rollout-plan.js'
import type { Rollouts } from './rollouts.js'
import type { RateLimit } from './rules/rate-limit.js'

/** For how many devices the store is read at once. */
const GROUP = 200
const MAX_BATCH_BYTES = 256 * 1024 * 1024
/** In the heap while a batch is stored and answered: of each command's payload, and for all else of it. */
const COPIES = 2
const BYTES_A_COMMAND = 8000

export const TARGET_FIELDS = {
  deviceIds: Type.Optional(Type.Array(Type.String({ maxLength: 200 }), { minItems: 1 })),
  group: Type.Optional(Type.String()),
  rollout: Type.Optional(RolloutPlan),
}

export interface Targets {
  deviceIds?: string[] | undefined
  group?: string | undefined
  rollout?: RolloutPlan | undefined
}

export interface BatchResult {
  batchId: string
  results: (Command | Rejection)[]
}

interface Parts {
  runtime: Runtime
  devices: Devices
  commands: Commands
  batchRecords: BatchRecords
  rollouts: Rollouts
  holdUps: HoldUps
  rateLimit: RateLimit
  audit: Audit
  idempotency: Idempotency
}

/** Ids are in the order of their making, and nobody sent a batch that is older than they are. */
function isOwn({ name, uid }: Actor, { createdBy, senderUid, batchId }: BatchRecord): boolean {
  return createdBy === name && (senderUid ? senderUid === uid : BATCH_ID_PREFIX + uid < batchId)
}

function maySee(actor: Actor, record: BatchRecord): boolean {
  return isOwn(actor, record) || (actor.role?.seesEveryDevice ?? false)
}

/** One order to many devices, stored all at once. A device that cannot have it fails alone. */
export class Batches {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async send(actor: Actor, request: Targets & Order, idempotencyKey?: string): Promise<BatchResult> {
    const { idempotency, commands, rollouts, rateLimit } = this.#parts
    rateLimit.admit(actor.name)
    checkCondition('options.condition', request.options?.condition)
    const result = await idempotency.commit(actor, 'batch', idempotencyKey, {
      make: (change) => this.stage(change, commands.permit(actor, request), request),
      idOf: ({ batchId }) => batchId,
      recall: (id) => this.#recall(actor, id),
    })
    // So that whoever asks next finds the first turns given.
    if (request.rollout) await rollouts.proceed(result.batchId)
    return result
  }

  async stage(change: Change, permit: Permit, targets: Targets, origin: Origin = {}): Promise<BatchResult> {
    const { runtime, commands, batchRecords, rollouts, audit } = this.#parts
    const { actor, order } = permit
    const deviceIds = this.resolve(actor, targets)
    if (deviceIds.length === 0) throw new Refusal('empty_group', `No device is in the group ${quote(targets.group)}`)
    const bytes = deviceIds.length * JSON.stringify([order.payload, order.options]).length
    if (bytes > MAX_BATCH_BYTES) {
      throw new Refusal(
        'too_large',
        'Each device gets its own copy of the payload, and these would be over 256 MiB. Send smaller batches',
      )
    }
    if (!heapHasRoom('passing', bytes * COPIES + deviceIds.length * BYTES_A_COMMAND))
      throw noMemory(`a batch to ${deviceIds.length} devices`)
    const batchId = BATCH_ID_PREFIX + runtime.ids.next()
    const inBatch = { ...origin, source: { ...origin.source, batchId }, isInRollout: targets.rollout !== undefined }
    const results: BatchResult['results'] = []
    const slices = new Slices()
    for (let start = 0; start < deviceIds.length; start += GROUP) {
      const some = deviceIds.slice(start, start + GROUP)
      const stageFor = await commands.prepare(change, permit, some, inBatch).catch((error) => {
        change.abandon()
        throw error
      })
      for (const deviceId of some) {
        if (slices.isOver) await slices.next()
        try {
          results.push(stageFor(deviceId))
        } catch (error) {
          if (!isRefusal(error)) throw error
          void audit.refused(
            { actor: actor.name, action: 'command.send', target: deviceId, details: { type: order.type } },
            error,
          )
          results.push({ deviceId, error: error.toJSON() })
        }
      }
    }
    const record: BatchRecord = {
      batchId,
      type: order.type,
      createdAt: runtime.clock.now(),
      createdBy: actor.name,
      senderUid: actor.uid,
      results: results.map((result) => ('error' in result ? result : result.commandId)),
    }
    batchRecords.add(change, record)
    const first = results.find((result): result is Command => !('error' in result))
    if (targets.rollout && first)
      rollouts.stage(change, batchId, {
        createdBy: actor.name,
        plan: targets.rollout,
        nextTurnAt: first.notBefore ?? 0,
      })
    return { batchId, results }
  }

  /** Each device once, however often it is listed. A group is those of its devices that the actor has a rule for. */
  resolve(actor: Actor, { deviceIds, group }: Targets): string[] {
    const { runtime, devices } = this.#parts
    if ((deviceIds === undefined) === (group === undefined))
      throw new Refusal('invalid_request', 'Give either "deviceIds" or "group"')
    const name = groupName(group ?? '')
    const ids = deviceIds
      ? [...new Set(deviceIds)]
      : devices
          .all()
          .filter((device) => device.groups.includes(name) && actor.role?.hasRuleFor(device.name))
          .map((device) => device.name)
          .reverse()
    if (ids.length <= runtime.limits.maxBatchDevices) return ids
    const message = `A batch may have ${runtime.limits.maxBatchDevices} devices, not ${ids.length} (SIGNALBOX_MAX_BATCH_DEVICES)`
    runtime.drops.record('batch_too_large', {}, `Refused a batch. ${message}`)
    throw new Refusal('too_large', message)
  }

  async list(actor: Actor, page: PageRequest): Promise<Page<object>> {
    const where = actor.role?.seesEveryDevice ? undefined : (record: BatchRecord): boolean => maySee(actor, record)
    const { items, total } = await this.#parts.batchRecords.list(page, where)
    return { items: await Promise.all(items.map((record) => this.#view(record))), total }
  }

  async progress(actor: Actor, batchId: string): Promise<object> {
    return this.#view(await this.#read(actor, batchId), this.#parts.holdUps)
  }

  async rejections(actor: Actor, batchId: string): Promise<Rejection[]> {
    return (await this.#read(actor, batchId)).results.filter((result) => typeof result !== 'string')
  }

  async #view(record: BatchRecord, holdUps?: HoldUps): Promise<object> {
    const { batchRecords } = this.#parts
    const { results, createdAt, senderUid, ...batch } = record
    const tally = await batchRecords.tally(batch.batchId)
    const control = (await batchRecords.control(batch.batchId))?.value
    const { counts, open, waiting } = tally
    const { plan, stop } = control ?? {}
    const total = commandIdsIn(record).length
    return {
      ...batch,
      createdAt: isoTime(createdAt),
      total,
      counts,
      rejected: results.length - total,
      done: open === 0,
      state: stop?.state ?? (open === 0 ? 'finished' : 'running'),
      note: stop?.note,
      ...(plan && { rollout: plan, awaitingTurn: waiting }),
      holdUp: control && !stop && open > 0 ? await holdUps?.of(record, control, tally) : undefined,
    }
  }

  /** Cancels the commands that have not been sent. Cancelling twice is harmless. */
  async cancel(actor: Actor, batchId: string): Promise<object> {
    const { batchRecords, rollouts } = this.#parts
    const record = await this.#read(actor, batchId)
    const { createdBy } = record
    if (!isOwn(actor, record) && !actor.role?.isOperator)
      throw new Refusal('forbidden', `Only ${createdBy}, an operator or an admin may cancel this batch`)
    if ((await batchRecords.tally(batchId)).open === 0 && !(await batchRecords.control(batchId))?.value.stop)
      throw new Refusal('batch_ended', 'All commands of the batch have already ended')
    await rollouts.cancel(batchId, createdBy, `The batch was cancelled by ${actor.name}`)
    return this.progress(actor, batchId)
  }

  async commandIds(actor: Actor, batchId: string): Promise<string[]> {
    return commandIdsIn(await this.#read(actor, batchId))
  }

  async #read(actor: Actor, batchId: string): Promise<BatchRecord> {
    const record = await this.#parts.batchRecords.read(batchId)
    if (!record) throw new Refusal('unknown_batch', `There is no batch ${quote(batchId)}`)
    if (!maySee(actor, record)) throw new Refusal('forbidden', `${actor.name} may not see others' batches`)
    return record
  }

  async #recall(actor: Actor, batchId: string): Promise<BatchResult> {
    const { results } = await this.#read(actor, batchId)
    const recalled = results.map((result) =>
      typeof result === 'string' ? this.#parts.commands.get(actor, result) : result,
    )
    return { batchId, results: await Promise.all(recalled) }
  }
}
