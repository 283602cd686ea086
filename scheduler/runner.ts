import type { Creator } from '../access/actors.js'
import { DAY, SECOND } from '../common/clock.js'
import { isRefusal } from '../common/errors.js'
import { Signal } from '../common/signal.js'
import { quote } from '../common/text.js'
import { isoTime, localTime } from '../common/time.js'
import { Change } from '../persistence/change.js'
import type { Due } from '../persistence/due-index.js'
import type { Actions } from '../router/actions/actions.js'
import type { ServerAlerts } from '../router/alerts/server-alerts.js'
import type { Guards } from '../router/guards/guards.js'
import type { Runtime } from '../runtime/runtime.js'
import { latestOccurrence, nextOccurrence, occurrencesAfter } from './recurrence.js'
import type { Run, Schedule } from './schedule.js'
import { RUN_DUE, type ScheduleRecords } from './schedule-records.js'

/** Even with no grace at all, a run is not missed for the moment that the server itself takes. */
const LEAST_GRACE_SECONDS = 1
const MAX_MISSED_RECORDS = 1000

interface Parts {
  runtime: Runtime
  records: ScheduleRecords
  actions: Actions
  guards: Guards
  serverAlerts: ServerAlerts
}

function graceSecondsOf({ timing }: Schedule): number {
  return Math.max(timing.graceSeconds, LEAST_GRACE_SECONDS)
}

/**
 * Runs schedules when they are due. The commands, the run's record and the next deadline are one commit, checked
 * against the schedule's version: that is what makes each occurrence happen exactly once.
 */
export class Runner {
  /** Fires with how many milliseconds after its time a run was stored. */
  readonly ran = new Signal<[number]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.runtime.due.handlers.set(RUN_DUE, (entry) => this.#runDue(entry))
  }

  /** Throws what refuses the action. */
  async perform(change: Change, doneFor: Creator, schedule: Schedule, dueAt: number): Promise<Run> {
    const { runtime, actions, guards } = this.#parts
    const { scheduleId, name, onlyIf, timing } = schedule
    const zone = timing.timezone
    const judgment = onlyIf && (await guards.judge(actions.actorFor(doneFor), onlyIf, { zone, place: timing.location }))
    if (judgment) guards.tellOfKnown(change, onlyIf, judgment, scheduleId)
    if (judgment?.skip) {
      guards.tellOfUnknown(change, judgment, scheduleId, `The schedule ${quote(name ?? scheduleId)}`)
      return { dueAt: isoTime(dueAt), ranAt: null, outcome: 'skipped', ...judgment.skip }
    }
    const occasion = { source: { scheduleId }, dueAt, graceSeconds: graceSecondsOf(schedule), zone }
    const performance = await actions.perform(change, doneFor, schedule.action, occasion)
    return { dueAt: isoTime(dueAt), ranAt: isoTime(runtime.clock.now()), outcome: 'ran', ...performance }
  }

  async #runDue(entry: Due): Promise<void> {
    const { runtime, records } = this.#parts
    const { store, due, clock } = runtime
    const stored = await records.read(entry.id)
    const change = new Change()
    if (!stored) return store.commit(due.remove(change, entry))
    const schedule = stored.value
    const now = clock.now()
    // Whatever moved the next run has removed this entry too.
    if (schedule.nextRunAt !== entry.at || now < entry.at) return

    const dueAt = latestOccurrence(schedule.timing, entry.at, now)
    this.#recordMissed(change, schedule, entry.at, dueAt)
    const run =
      now - dueAt > graceSecondsOf(schedule) * SECOND ? missed(dueAt) : await this.#attempt(change, schedule, dueAt)
    const nextRunAt = nextOccurrence(schedule.timing, dueAt) ?? null
    const next: Schedule = { ...schedule, nextRunAt, lastDueAt: dueAt }
    if (run.outcome === 'ran') Object.assign(next, { lastRunAt: now, runCount: schedule.runCount + 1 })
    if (nextRunAt === null) Object.assign(next, { status: 'finished', endedAt: now })
    this.#tell(change, schedule, run, entry.at)
    records.addRun(change, entry.id, run)
    records.save(change, next, stored)
    await store.commit(change)
    if (run.outcome === 'ran') this.ran.emit(clock.now() - dueAt)
    const isNewDay = schedule.lastDueAt !== null && Math.floor(schedule.lastDueAt / DAY) !== Math.floor(dueAt / DAY)
    if (isNewDay) await records.trimRuns(entry.id)
  }

  /** `firstAt` is the oldest occurrence that has not had its turn, which is before the run if any were passed over. */
  #tell(change: Change, { scheduleId, name, timing, action }: Schedule, run: Run, firstAt: number): void {
    const { serverAlerts } = this.#parts
    const about = { subject: scheduleId, deviceId: action.command?.deviceId }
    const [failed, missed] = [{ code: 'run_failed', ...about } as const, { code: 'run_missed', ...about } as const]
    const title = (): string => `The schedule ${quote(name ?? scheduleId)}`
    if (run.failure) serverAlerts.raise(change, { ...failed, message: `${title()} failed. ${run.failure.message}` })
    else if (run.outcome === 'ran') serverAlerts.clear(change, failed, 'It has run since')
    if (run.outcome === 'missed' || Date.parse(run.dueAt) > firstAt) {
      const hasMissedMore = run.outcome === 'missed' && Date.parse(run.dueAt) > firstAt
      const when = `${localTime(firstAt, timing.timezone)}${hasMissedMore ? ', and later ones' : ''}`
      const message = `${title()} missed its run of ${when}, since the server was down or behind`
      serverAlerts.raise(change, { ...missed, message })
    } else if (run.outcome === 'ran') serverAlerts.clear(change, missed, 'It has run since')
  }

  #recordMissed(change: Change, { scheduleId, timing }: Schedule, first: number, newest: number): void {
    if (first === newest) return
    const runs = [missed(first)]
    for (const at of occurrencesAfter(timing, first)) {
      if (at >= newest) break
      if (runs.length === MAX_MISSED_RECORDS) {
        Object.assign(runs.at(-1) as Run, { missedUntil: isoTime(newest) })
        break
      }
      runs.push(missed(at))
    }
    for (const run of runs) this.#parts.records.addRun(change, scheduleId, run)
  }

  async #attempt(change: Change, schedule: Schedule, dueAt: number): Promise<Run> {
    const { runtime } = this.#parts
    try {
      return await this.perform(change, schedule.creator, schedule, dueAt)
    } catch (error) {
      if (!isRefusal(error) || error.code === 'store_unavailable') throw error
      runtime.drops.record(
        'run_failed',
        { scheduleId: schedule.scheduleId },
        `A schedule's run failed: ${error.message}`,
      )
      return { dueAt: isoTime(dueAt), ranAt: isoTime(runtime.clock.now()), outcome: 'failed', failure: error.toJSON() }
    }
  }
}

function missed(dueAt: number): Run {
  return { dueAt: isoTime(dueAt), ranAt: null, outcome: 'missed' }
}
