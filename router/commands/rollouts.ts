import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Audit } from '../../access/audit.js'
import { SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import type { Signal } from '../../common/signal.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Versioned } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type BatchControl, type BatchRecords, commandIdsIn } from './batch-records.js'
import { type Command, isOpen, isUnsent } from './command.js'
import { rolloutLine } from './command-keys.js'
import type { CommandRecords } from './command-records.js'
import { advance } from './lifecycle.js'
import type { Queues } from './queues.js'
import { abortCause, paceOf } from './rollout-plan.js'

const ROLLOUT_DUE = 'rollout'
/** How many commands one step takes on, before others get a turn of the event loop. */
const SLICE = 100

interface Parts {
  runtime: Runtime
  records: CommandRecords
  batchRecords: BatchRecords
  queues: Queues
  audit: Audit
  changed: Signal<[Command, boolean?]>
}

/**
 * Gives a rollout's commands their turns, and cancels what a stopped batch has not sent. Each step decides from the store
 * alone and commits with the version of the batch's control, so any node may take it, at any time and more than once.
 */
export class Rollouts {
  readonly #parts: Parts
  readonly #runs = new KeyedMutex()
  /** By batch, a run that has not begun, and so will see whatever has happened until now. */
  readonly #planned = new Map<string, Promise<void>>()
  #isStopped = false

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, batchRecords, changed } = this.#parts
    const { due, store } = runtime
    due.handlers.set(ROLLOUT_DUE, async (entry) => {
      await this.#run(entry.id)
      if (!this.#isStopped) await store.commit(due.remove(new Change(), entry))
    })
    changed.listen((command, isRemote) => {
      const { turn, source, approvers } = command
      if (!turn || isRemote) return
      if (!isOpen(command) || (approvers && turn === 'waiting')) void this.proceed(source?.batchId ?? '')
    })
    const resume = async (): Promise<void> => {
      for (const batchId of await batchRecords.unsettledIds()) void this.proceed(batchId)
    }
    store.recovery.onRepair(resume)
    store.recovery.onStart(resume)
  }

  stop(): Promise<void> {
    this.#isStopped = true
    return this.#runs.idle()
  }

  /** Adds a new rollout to the change that makes its commands. */
  stage(change: Change, batchId: string, control: BatchControl): void {
    this.#save(change, batchId, control, 0).afterCommit(() => void this.proceed(batchId))
  }

  /** Resolves once the unsent commands are cancelled. An earlier stop stands. */
  async cancel(batchId: string, createdBy: string, note: string): Promise<void> {
    const { runtime, batchRecords } = this.#parts
    await retryOnConflict(async () => {
      const { value, version } = (await batchRecords.control(batchId)) ?? {
        value: { createdBy, nextTurnAt: 0 },
        version: 0,
      }
      if (value.stop) return
      const stopped: BatchControl = { ...value, stop: { state: 'cancelled', note }, isSettled: false }
      await runtime.store.commit(batchRecords.saveControl(new Change(), batchId, stopped, version))
    })
    await this.proceed(batchId)
  }

  /** Does all that can be done now. It never fails: after an outage, all rollouts are looked at again. */
  proceed(batchId: string): Promise<void> {
    const { log, clock, store } = this.#parts.runtime
    return this.#run(batchId).catch((err) => {
      if (!isRefusal(err)) log.error({ err, batchId }, 'A step of a rollout failed; it will be tried again')
      if (!store.outage && !this.#isStopped) clock.after(SECOND, () => void this.proceed(batchId))
    })
  }

  #run(batchId: string): Promise<void> {
    const run =
      this.#planned.get(batchId) ??
      this.#runs.run(batchId, async () => {
        await nextTurn()
        this.#planned.delete(batchId)
        while (!this.#isStopped && (await retryOnConflict(() => this.#step(batchId)))) await nextTurn()
      })
    this.#planned.set(batchId, run)
    return run
  }

  /** Resolves with whether another step should follow. */
  async #step(batchId: string): Promise<boolean> {
    const { runtime, batchRecords, audit } = this.#parts
    // Read before the counts, so that a turn which is given in between shows as a conflict.
    const stored = await batchRecords.control(batchId)
    if (!stored || stored.value.isSettled) return false
    const { value: control, version } = stored
    const { plan = {}, stop, createdBy: actor } = control
    const { counts, open, waiting } = await batchRecords.tally(batchId)
    const change = new Change()
    if (stop || open === 0) {
      if (stop && !(await this.#withdraw(batchId, stop.note))) return false
      await runtime.store.commit(batchRecords.saveControl(change, batchId, { ...control, isSettled: true }, version))
      return false
    }
    const note = abortCause(plan, counts)
    if (!note) return waiting > 0 && this.#giveTurns(batchId, stored, (plan.maxInFlight ?? open) - (open - waiting))
    audit.stage(change, { actor, action: 'batch.abort', target: batchId, details: { counts } })
    batchRecords.saveControl(change, batchId, { ...control, stop: { state: 'aborted', note } }, version)
    await runtime.store.commit(change)
    runtime.log.warn({ batchId }, note)
    return true
  }

  async #giveTurns(
    batchId: string,
    { value: control, version }: Versioned<BatchControl>,
    room: number,
  ): Promise<boolean> {
    const { runtime, records, queues } = this.#parts
    const pace = paceOf(control.plan ?? {}, control.nextTurnAt, runtime.clock.now())
    const limit = Math.min(room, pace.allowed, SLICE)
    if (limit <= 0) return false
    const line = await runtime.store.list({ ...under(rolloutLine(batchId)), limit, keysOnly: true })
    const change = new Change()
    let taken = 0
    for (const stored of await Promise.all(line.map(({ key }) => records.read(lastLevel(key))))) {
      const next = stored && advance(stored.value, { kind: 'turn' }, runtime.clock.now())
      if (!next || next === stored.value) continue
      const saved = records.save(change, next, stored)
      taken++
      change.afterCommit(() => {
        queues.of(next.deviceId).take(saved, change.position)
        queues.of(next.deviceId).wake()
      })
    }
    if (taken === 0) return false
    await runtime.store.commit(this.#save(change, batchId, { ...control, nextTurnAt: pace.nextAfter(taken) }, version))
    return true
  }

  /** Resolves with whether it got through all commands. */
  async #withdraw(batchId: string, note: string): Promise<boolean> {
    const { records, batchRecords, queues } = this.#parts
    const batch = await batchRecords.read(batchId)
    const ids = batch ? commandIdsIn(batch) : []
    const withdraw = async (commandId: string): Promise<void> => {
      const command = (await records.read(commandId))?.value
      if (command && isUnsent(command))
        await queues.of(command.deviceId).submit({ commandId, event: { kind: 'withdrawn', note } })
    }
    for (let start = 0; start < ids.length; start += SLICE) {
      if (this.#isStopped) return false
      await Promise.all(ids.slice(start, start + SLICE).map(withdraw))
      await nextTurn()
    }
    return true
  }

  #save(change: Change, batchId: string, control: BatchControl, version: number): Change {
    const { runtime, batchRecords } = this.#parts
    const at = Math.ceil(control.nextTurnAt)
    if (at > runtime.clock.now()) runtime.due.add(change, { at, kind: ROLLOUT_DUE, id: batchId })
    return batchRecords.saveControl(change, batchId, control, version)
  }
}
