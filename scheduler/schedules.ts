import { type Static, Type } from 'typebox'
import type { Actor } from '../access/actors.js'
import { MINUTE } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import type { Page, PageRequest } from '../common/paging.js'
import { Closed, Label } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { isoTime } from '../common/time.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import type { Runtime } from '../persistence/runtime.js'
import type { Versioned } from '../persistence/store.js'
import type { Action, Actions } from '../router/actions/actions.js'
import { PublishInput, readPublish } from '../router/actions/publish-action.js'
import type { Run, Schedule, ScheduleStatus } from './schedule.js'
import type { ScheduleRecords } from './schedule-records.js'
import { readTiming, type Timing, TimingInput } from './timing.js'

/** A time that has only just passed was meant as "now". */
const JUST_PAST_MS = MINUTE

export const NewSchedule = Closed({ name: Type.Optional(Label), schedule: TimingInput, publish: PublishInput })

interface Parts {
  runtime: Runtime
  records: ScheduleRecords
  actions: Actions
  zone: string
}

export interface Draft {
  name: string | null
  timing: Timing
  action: Action
  nextRunAt: number
}

/** What can be asked of schedules, whichever way the request came. */
export class Schedules {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async create(actor: Actor, input: Static<typeof NewSchedule>): Promise<Schedule> {
    const { runtime, zone } = this.#parts
    const timing = readTiming(input.schedule, zone)
    const nextRunAt = Date.parse(timing.time)
    const now = runtime.clock.now()
    if (nextRunAt < now - JUST_PAST_MS) {
      throw new Refusal('invalid_schedule', `${timing.time} is in the past: the server's time is ${isoTime(now)}`)
    }
    const change = new Change()
    const action = { publish: readPublish(input.publish) }
    const schedule = this.stageNew(change, actor, { name: input.name ?? null, timing, action, nextRunAt })
    await runtime.store.commit(change)
    return schedule
  }

  stageNew(change: Change, actor: Actor, draft: Draft): Schedule {
    const { runtime, records, actions } = this.#parts
    actions.check(actor, draft.action)
    const schedule: Schedule = {
      scheduleId: `sch_${runtime.ids.next()}`,
      status: 'active',
      ...draft,
      creator: { name: actor.name, uid: actor.uid },
      createdAt: runtime.clock.now(),
      lastRunAt: null,
      endedAt: null,
      runCount: 0,
    }
    records.save(change, schedule)
    return schedule
  }

  async get(id: string): Promise<Schedule> {
    return (await this.#read(id)).value
  }

  list(status: ScheduleStatus | undefined, page: PageRequest): Promise<Page<Schedule>> {
    return this.#parts.records.list(status, page)
  }

  async runs(id: string, page: PageRequest): Promise<Page<Run>> {
    await this.#read(id)
    return this.#parts.records.runs(id, page)
  }

  /** Cancelling twice is harmless. `alongside` adds to the same commit. */
  cancel(actor: Actor, id: string, alongside?: (change: Change) => void): Promise<Schedule> {
    const { runtime, records, actions } = this.#parts
    return retryOnConflict(async () => {
      const stored = await this.#read(id)
      const schedule = stored.value
      if (schedule.creator.uid !== actor.uid) actions.check(actor, schedule.action)
      if (schedule.status === 'finished') throw new Refusal('schedule_ended', 'The schedule has already run')
      const endedAt = schedule.endedAt ?? runtime.clock.now()
      const cancelled: Schedule = { ...schedule, status: 'cancelled', nextRunAt: null, endedAt }
      const change = new Change()
      records.save(change, cancelled, stored)
      alongside?.(change)
      await runtime.store.commit(change)
      return cancelled
    })
  }

  async #read(id: string): Promise<Versioned<Schedule>> {
    const stored = await this.#parts.records.read(id)
    if (!stored) throw new Refusal('unknown_schedule', `There is no schedule ${quote(id)}`)
    return stored
  }
}
