import type { Actor } from '../access/actors.js'
import type { Device } from '../access/principals.js'
import { MINUTE } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { isSameJson } from '../common/json.js'
import { type Page, type PageRequest, pageOf } from '../common/paging.js'
import { Closed, NullableLabel, OneOf, WrittenTime } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { isoTime, readTime } from '../common/time.js'
import { type Static, Type } from '../common/typebox.js'
import { readZone } from '../common/zones.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import type { Versioned } from '../persistence/store.js'
import { ACTION_FIELDS, type Action, hasTarget, readAction } from '../router/actions/action.js'
import type { Actions } from '../router/actions/actions.js'
import type { Idempotency } from '../router/commands/idempotency.js'
import type { RateLimit } from '../router/commands/rules/rate-limit.js'
import { type Guard, OnlyIf, readGuards } from '../router/guards/guard.js'
import type { Guards } from '../router/guards/guards.js'
import type { Locale } from '../router/guards/windows.js'
import type { FeedChannel } from '../runtime/feed-channel.js'
import type { Runtime } from '../runtime/runtime.js'
import { nextOccurrence, occurrencesAfter } from './recurrence.js'
import type { Runner } from './runner.js'
import { type Run, type Schedule, scheduleView } from './schedule.js'
import type { ScheduleFilter, ScheduleRecords } from './schedule-records.js'
import { readTiming, type Timing, TimingInput, writtenTiming } from './timing.js'

/** A time that has only just passed was meant as "now". */
const JUST_PAST_MS = MINUTE

const Name = Type.Optional(NullableLabel)
const OPTIONAL_FIELDS = {
  status: Type.Optional(OneOf(['active', 'paused'])),
  onlyIf: Type.Optional(OnlyIf),
  ...ACTION_FIELDS,
}

export const NewSchedule = Closed({ name: Name, schedule: TimingInput, ...OPTIONAL_FIELDS })
export const ScheduleEdit = Closed({ name: Name, schedule: Type.Optional(TimingInput), ...OPTIONAL_FIELDS })
const Count = Type.Optional(Type.Integer({ minimum: 1, maximum: 1000, description: '10 unless given' }))
export const Upcoming = Closed({ count: Count })
export const Preview = Closed({
  schedule: TimingInput,
  from: Type.Optional(WrittenTime),
  count: Count,
})

interface Parts {
  runtime: Runtime
  records: ScheduleRecords
  actions: Actions
  runner: Runner
  rateLimit: RateLimit
  idempotency: Idempotency
  guards: Guards
  locale: Locale
}

export interface Draft {
  name: string | null
  timing: Timing
  action: Action
  onlyIf?: Guard[] | undefined
  nextRunAt: number
}

/** What can be asked of schedules, whichever way the request came. */
export class Schedules {
  readonly changed: FeedChannel<Schedule>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.changed = parts.records.changed
  }

  create(actor: Actor, input: Static<typeof NewSchedule>, idempotencyKey?: string): Promise<Schedule> {
    const { records, idempotency } = this.#parts
    return idempotency.commit(actor, 'schedule', idempotencyKey, {
      make: (change) => {
        const schedule = this.draft(actor, input)
        records.save(change, schedule)
        return schedule
      },
      idOf: ({ scheduleId }) => scheduleId,
      // The reply may show a webhook's secret again, so seeing the schedule is not enough.
      recall: async (id) => (await this.#controlled(actor, id)).value,
    })
  }

  /** A new schedule, checked but not stored. */
  draft(actor: Actor, input: Static<typeof NewSchedule>): Schedule {
    const { runtime, locale } = this.#parts
    const action = readAction(input)
    const timing = readTiming(input.schedule, locale, runtime.clock.now())
    const draft = { name: input.name ?? null, timing, action, onlyIf: readGuards(input.onlyIf) }
    this.check(actor, draft)
    const schedule = this.#made(actor, { ...draft, nextRunAt: this.#firstRun(timing, null) })
    return input.status === 'paused' ? { ...schedule, status: 'paused', nextRunAt: null } : schedule
  }

  /** The caller has checked the action. */
  stageNew(change: Change, actor: Actor, draft: Draft): Schedule {
    const schedule = this.#made(actor, draft)
    this.#parts.records.save(change, schedule)
    return schedule
  }

  #made(actor: Actor, draft: Draft): Schedule {
    const { runtime } = this.#parts
    return {
      scheduleId: `sch_${runtime.ids.next()}`,
      status: 'active',
      ...draft,
      creator: { name: actor.name, uid: actor.uid },
      createdAt: runtime.clock.now(),
      lastDueAt: null,
      lastRunAt: null,
      endedAt: null,
      runCount: 0,
    }
  }

  preview({ schedule, from, count }: Static<typeof Preview>): string[] {
    const { runtime, locale } = this.#parts
    const ownZone = schedule.timezone === undefined ? locale.zone : readZone(schedule.timezone)
    const start = from === undefined ? runtime.clock.now() : readTime(from, ownZone, 'from')
    const timing = readTiming(schedule, locale, start)
    // A cron line starts after `from`, as it would after its making. A time at `from` is still ahead.
    return timesAfter(timing, start === timing.firstRunAt ? start - 1 : start, count)
  }

  /** Unlike a preview, this knows when the schedule began, from which its end and its rate count. */
  async upcoming(actor: Actor, id: string, count?: number): Promise<string[]> {
    const { timing, nextRunAt } = await this.get(actor, id)
    return nextRunAt === null ? [] : timesAfter(timing, nextRunAt - 1, count)
  }

  view(reader: Actor, schedule: Schedule): object {
    const warning = schedule.endedAt === null ? this.#parts.actions.warningOf(schedule.action) : undefined
    return scheduleView(reader, schedule, warning)
  }

  async get(actor: Actor, id: string): Promise<Schedule> {
    return (await this.#read(actor, id)).value
  }

  list(actor: Actor, filter: ScheduleFilter, page: PageRequest): Promise<Page<Schedule>> {
    const where = actor.role?.isBuiltIn ? undefined : (schedule: Schedule): boolean => this.#maySee(actor, schedule)
    return this.#parts.records.list({ ...filter, where }, page)
  }

  async stillToRunFor(actor: Actor, device: Device, page: PageRequest): Promise<Page<Schedule>> {
    return pageOf(
      (await this.#parts.records.aimedAt(device)).filter((schedule) => this.#maySee(actor, schedule)),
      page,
    )
  }

  latestRun({ scheduleId }: Schedule): Promise<Run | undefined> {
    return this.#parts.records.latestRun(scheduleId)
  }

  async runs(actor: Actor, id: string, page: PageRequest): Promise<Page<Run>> {
    await this.#read(actor, id)
    return this.#parts.records.runs(id, page)
  }

  edit(actor: Actor, id: string, edit: Static<typeof ScheduleEdit>): Promise<Schedule> {
    return this.#revise(actor, id, (schedule) => this.edited(actor, schedule, edit))
  }

  /** Whether this is the timing that the schedule has, however it is written. */
  hasTiming({ timing }: Schedule, input: TimingInput): boolean {
    const { runtime, locale } = this.#parts
    return isSameJson(writtenTiming(readTiming(input, locale, runtime.clock.now(), timing)), writtenTiming(timing))
  }

  /** Whoever changes what a schedule does, or its guards, becomes its creator, since it then acts with their rights. */
  edited(actor: Actor, schedule: Schedule, edit: Static<typeof ScheduleEdit>): Schedule {
    const { runtime, locale } = this.#parts
    const isRevived = schedule.status === 'finished' && edit.schedule !== undefined
    if (schedule.endedAt !== null && !isRevived) throw hasEnded(schedule)
    const action = readAction(edit, schedule.action)
    const onlyIf = edit.onlyIf ? readGuards(edit.onlyIf) : schedule.onlyIf
    const isNewAction = action !== schedule.action || !isSameJson(onlyIf, schedule.onlyIf)
    const status = edit.status ?? (isRevived ? 'active' : schedule.status)
    const timing = edit.schedule
      ? readTiming(edit.schedule, locale, runtime.clock.now(), schedule.timing)
      : schedule.timing
    const needsNextRun = edit.schedule !== undefined || (status === 'active' && schedule.status !== 'active')
    if (isNewAction || needsNextRun) this.check(actor, { timing, action, onlyIf })
    const nextRunAt = needsNextRun ? this.#firstRun(timing, schedule.lastDueAt) : schedule.nextRunAt
    return {
      ...schedule,
      ...{ status, timing, action, onlyIf, endedAt: null },
      name: edit.name === undefined ? schedule.name : edit.name,
      creator: isNewAction ? { name: actor.name, uid: actor.uid } : schedule.creator,
      nextRunAt: status === 'active' ? nextRunAt : null,
    }
  }

  /** Cancelling twice is harmless. `alongside` adds to the same commit. */
  cancel(actor: Actor, id: string, alongside?: (change: Change) => void): Promise<Schedule> {
    return this.#revise(actor, id, (schedule, change) => {
      if (schedule.status === 'finished') throw hasEnded(schedule)
      alongside?.(change)
      return this.cancelled(schedule)
    })
  }

  cancelled(schedule: Schedule): Schedule {
    const endedAt = schedule.endedAt ?? this.#parts.runtime.clock.now()
    return { ...schedule, status: 'cancelled', nextRunAt: null, endedAt }
  }

  /** An extra run, under the same guards. It needs the rights of both its creator and the caller. */
  runNow(actor: Actor, id: string, idempotencyKey?: string): Promise<Run> {
    const { runtime, records, actions, runner, rateLimit, idempotency } = this.#parts
    rateLimit.admit(actor.name)
    const make = async (change: Change): Promise<Run> => {
      const stored = await this.#controlled(actor, id)
      const schedule = stored.value
      if (schedule.status === 'cancelled') throw hasEnded(schedule)
      const now = runtime.clock.now()
      if (actor.uid !== schedule.creator.uid) actions.check(actor, schedule.action)
      const run = { ...(await runner.perform(change, schedule.creator, schedule, now)), requestedBy: actor.name }
      records.addRun(change, id, run)
      const counted = run.outcome === 'ran' && { lastRunAt: now, runCount: schedule.runCount + 1 }
      records.save(change, { ...schedule, ...counted }, stored)
      return run
    }
    // A run has no id, so the key remembers all of it.
    const request = { make, idOf: JSON.stringify, recall: async (json: string): Promise<Run> => JSON.parse(json) }
    return retryOnConflict(() => idempotency.commit(actor, 'run', idempotencyKey && `${id} ${idempotencyKey}`, request))
  }

  /** Refuses now what would be refused at a run. */
  check(actor: Actor, { timing, action, onlyIf }: Pick<Draft, 'timing' | 'action' | 'onlyIf'>): void {
    if (action.command && !hasTarget(action.command)) {
      throw new Refusal('invalid_request', '"command" needs "deviceId", "deviceIds" or "group"', { field: 'command' })
    }
    this.#parts.actions.check(actor, action)
    this.#parts.guards.check(actor, onlyIf, { place: timing.location })
  }

  /** Never one that has had its turn, however far the clock has stepped back. */
  #firstRun(timing: Timing, lastDueAt: number | null): number {
    const now = this.#parts.runtime.clock.now()
    const from = timing.firstRunAt >= now - JUST_PAST_MS ? timing.firstRunAt - 1 : now
    const next = nextOccurrence(timing, Math.max(from, lastDueAt ?? from))
    if (next !== undefined) return next
    const last = timing.endsAt
      ? `It ended at ${isoTime(timing.endsAt)}`
      : `${isoTime(timing.firstRunAt)} is in the past`
    throw new Refusal(
      'invalid_schedule',
      `The schedule has no run ahead. ${last}, and the server's time is ${isoTime(now)}`,
    )
  }

  #revise(actor: Actor, id: string, revise: (schedule: Schedule, change: Change) => Schedule): Promise<Schedule> {
    const { runtime, records } = this.#parts
    return retryOnConflict(async () => {
      const stored = await this.#controlled(actor, id)
      const change = new Change()
      const next = revise(stored.value, change)
      records.save(change, next, stored)
      await runtime.store.commit(change)
      return next
    })
  }

  async #controlled(actor: Actor, id: string): Promise<Versioned<Schedule>> {
    const stored = await this.#read(actor, id)
    this.#parts.actions.checkControl(actor, stored.value.creator, stored.value.action)
    return stored
  }

  async #read(actor: Actor, id: string): Promise<Versioned<Schedule>> {
    const stored = await this.#parts.records.read(id)
    if (!stored) throw new Refusal('unknown_schedule', `There is no schedule ${quote(id)}`)
    if (!this.#maySee(actor, stored.value)) throw new Refusal('forbidden', `${actor.name} may not see this schedule`)
    return stored
  }

  #maySee(actor: Actor, { creator, action }: Schedule): boolean {
    return this.#parts.actions.maySee(actor, creator, action)
  }
}

function timesAfter(timing: Timing, after: number, count = 10): string[] {
  const times: string[] = []
  for (const at of occurrencesAfter(timing, after)) if (times.push(isoTime(at)) === count) break
  return times
}

function hasEnded({ status }: Schedule): Refusal {
  return new Refusal(
    'schedule_ended',
    status === 'finished' ? 'The schedule has already run' : 'The schedule was cancelled',
  )
}
