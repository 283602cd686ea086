import type { Actors } from '../access/actors.js'
import { SECOND } from '../common/clock.js'
import { isRefusal, Refusal } from '../common/errors.js'
import { isoTime } from '../common/time.js'
import { Change } from '../persistence/change.js'
import type { Due } from '../persistence/due-index.js'
import type { Runtime } from '../persistence/runtime.js'
import type { Actions } from '../router/actions/actions.js'
import type { Run, Schedule } from './schedule.js'
import { RUN_DUE, type ScheduleRecords } from './schedule-records.js'

/** Even with no grace at all, a run is not missed for the moment that the server itself takes. */
const LEAST_GRACE_MS = SECOND

interface Parts {
  runtime: Runtime
  records: ScheduleRecords
  actors: Actors
  actions: Actions
}

/** Runs schedules when they are due. The action, its record and the next deadline are one commit. */
export class Runner {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.runtime.due.handlers.set(RUN_DUE, (entry) => this.#runDue(entry))
  }

  async #runDue(entry: Due): Promise<void> {
    const { runtime, records } = this.#parts
    const { store, due, clock } = runtime
    const stored = await records.read(entry.id)
    const change = new Change()
    if (!stored) return store.commit(due.remove(change, entry))
    // Whatever moved the next run has removed this entry too.
    if (stored.value.nextRunAt !== entry.at) return
    const schedule = stored.value
    const now = clock.now()
    const isTooLate = now - entry.at > Math.max(schedule.timing.graceSeconds * SECOND, LEAST_GRACE_MS)
    const run: Run = isTooLate
      ? { dueAt: isoTime(entry.at), ranAt: null, outcome: 'missed' }
      : await this.#perform(change, schedule, entry.at)
    const counts = run.outcome === 'ran' && { lastRunAt: now, runCount: schedule.runCount + 1 }
    records.addRun(change, entry.id, run)
    records.save(change, { ...schedule, ...counts, status: 'finished', nextRunAt: null, endedAt: now }, stored)
    await store.commit(change)
  }

  async #perform(change: Change, schedule: Schedule, dueAt: number): Promise<Run> {
    const { runtime, actors, actions } = this.#parts
    const times = { dueAt: isoTime(dueAt), ranAt: isoTime(runtime.clock.now()) }
    try {
      const actor = actors.behind(schedule.creator)
      if (!actor) throw new Refusal('forbidden', `Its creator, ${schedule.creator.name}, has been deleted`)
      await actions.perform(change, actor, schedule.action)
      return { ...times, outcome: 'ran' }
    } catch (error) {
      if (!isRefusal(error) || error.code === 'store_unavailable') throw error
      runtime.log.warn({ scheduleId: schedule.scheduleId }, `A schedule's run failed: ${error.message}`)
      return { ...times, outcome: 'failed', failure: error.toJSON() }
    }
  }
}
