import { DAY } from '../common/clock.js'
import { timeKey } from '../common/ids.js'
import { isObject } from '../common/json.js'
import type { Page, PageRequest } from '../common/paging.js'
import type { Entry } from '../persistence/backend.js'
import { Change } from '../persistence/change.js'
import type { Due } from '../persistence/due-index.js'
import { keyPart, under } from '../persistence/keys.js'
import { lastLevel, listNewestFirst } from '../persistence/listing.js'
import type { Runtime } from '../persistence/runtime.js'
import { jsonOf, type Versioned } from '../persistence/store.js'
import { purge } from '../persistence/sweep.js'
import type { Run, Schedule, ScheduleStatus } from './schedule.js'

export const RUN_DUE = 'schedule'
const RETENTION_DUE = 'schedule-retention'
const RECORDS = 'schedule/'
const OPERATIONS = 'schedule-operation/'

function statusIndex(status: ScheduleStatus): string {
  return `schedule-status/${status}/`
}

function runsOf(id: string): string {
  return `run/${keyPart(id)}/`
}

function indexKeys({ scheduleId, status, action, nextRunAt }: Schedule): string[] {
  const keys = [statusIndex(status) + scheduleId]
  if (nextRunAt !== null && isObject(action.publish.payload))
    keys.push(`${OPERATIONS}${timeKey(nextRunAt)}/${scheduleId}`)
  return keys
}

/** Schedules and their runs in the store, with the indexes and deadlines that follow from them. */
export class ScheduleRecords {
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  start(): void {
    this.#runtime.due.handlers.set(RETENTION_DUE, (entry) => this.#forget(entry))
  }

  read(id: string): Promise<Versioned<Schedule> | undefined> {
    return this.#runtime.store.getJson<Schedule>(RECORDS + keyPart(id))
  }

  save(change: Change, next: Schedule, stored?: Versioned<Schedule>): void {
    const { due } = this.#runtime
    const before = stored ? indexKeys(stored.value) : []
    const after = indexKeys(next)
    change.putJson(RECORDS + next.scheduleId, next, stored?.version ?? 0)
    for (const key of before) if (!after.includes(key)) change.remove(key)
    for (const key of after) if (!before.includes(key)) change.put(key, '')
    const oldDeadline = stored && this.#deadlineOf(stored.value)
    const deadline = this.#deadlineOf(next)
    if (oldDeadline) due.remove(change, oldDeadline)
    if (deadline) due.add(change, deadline)
  }

  addRun(change: Change, id: string, run: Run): void {
    change.putJson(runsOf(id) + timeKey(Date.parse(run.dueAt)), run)
  }

  runs(id: string, page: PageRequest): Promise<Page<Run>> {
    return listNewestFirst(this.#runtime.store, { span: under(runsOf(id)), read: jsonOf<Run> }, page)
  }

  list(status: ScheduleStatus | undefined, page: PageRequest): Promise<Page<Schedule>> {
    const listing = status
      ? { span: under(statusIndex(status)), read: this.#pointedTo }
      : { span: under(RECORDS), read: jsonOf<Schedule> }
    return listNewestFirst(this.#runtime.store, listing, page)
  }

  /** Those still to run that publish a JSON object, soonest first. */
  async *operations(): AsyncGenerator<Schedule> {
    for await (const entries of this.#runtime.store.scan(under(OPERATIONS))) {
      for (const entry of entries) {
        const schedule = await this.#pointedTo(entry)
        if (schedule?.status === 'active') yield schedule
      }
    }
  }

  readonly #pointedTo = async ({ key }: Entry): Promise<Schedule | undefined> =>
    (await this.read(lastLevel(key)))?.value

  #deadlineOf({ scheduleId: id, nextRunAt, endedAt }: Schedule): Due | undefined {
    if (nextRunAt !== null) return { at: nextRunAt, kind: RUN_DUE, id }
    if (endedAt !== null) return { at: endedAt + this.#runtime.limits.retentionDays * DAY, kind: RETENTION_DUE, id }
    return undefined
  }

  async #forget(entry: Due): Promise<void> {
    const { store, due, clock } = this.#runtime
    const change = due.remove(new Change(), entry)
    const stored = await this.read(entry.id)
    const deadline = stored && this.#deadlineOf(stored.value)
    if (stored && deadline?.kind === RETENTION_DUE) {
      if (deadline.at > clock.now()) {
        due.add(change, deadline)
      } else {
        await purge(store, under(runsOf(entry.id)))
        change.remove(RECORDS + entry.id, stored.version)
        for (const key of indexKeys(stored.value)) change.remove(key)
      }
    }
    await store.commit(change)
  }
}
