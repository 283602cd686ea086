import { setImmediate as nextTurn } from 'node:timers/promises'
import { groupName } from '../access/devices.js'
import type { Device } from '../access/principals.js'
import { DAY } from '../common/clock.js'
import { timeKey } from '../common/ids.js'
import type { Page, PageRequest } from '../common/paging.js'
import type { Entry } from '../persistence/backend.js'
import { Change } from '../persistence/change.js'
import type { Due } from '../persistence/due-index.js'
import { keyPart, under } from '../persistence/keys.js'
import { lastLevel, listPage } from '../persistence/listing.js'
import { jsonOf, type Versioned } from '../persistence/store.js'
import { purge } from '../persistence/sweep.js'
import type { Dialects } from '../router/dialects/dialects.js'
import { FeedChannel } from '../runtime/feed-channel.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Run, Schedule, ScheduleStatus } from './schedule.js'
import { timingWarning } from './timing.js'

export const RUN_DUE = 'schedule'
const RETENTION_DUE = 'schedule-retention'
const RECORDS = 'schedule/'
const UPCOMING = 'schedule-next/'

function statusIndex(status: ScheduleStatus): string {
  return `schedule-status/${status}/`
}

function runsOf(id: string): string {
  return `run/${keyPart(id)}/`
}

function targetIndex(kind: 'device' | 'group', name: string): string {
  return `schedule-${kind}/${keyPart(name)}/`
}

export interface ScheduleFilter {
  status?: ScheduleStatus | undefined
  sort?: 'next' | undefined
  where?: ((schedule: Schedule) => boolean) | undefined
}

/** Schedules and their runs in the store, with the indexes and deadlines that follow from them. */
export class ScheduleRecords {
  readonly changed: FeedChannel<Schedule>
  readonly #runtime: Runtime

  readonly #dialects: Dialects
  #warning: Promise<void> | undefined
  #isStopped = false

  constructor({ runtime, dialects }: { runtime: Runtime; dialects: Dialects }) {
    this.#dialects = dialects
    this.#runtime = runtime
    this.changed = new FeedChannel(runtime, 'schedule')
  }

  start(): void {
    this.#runtime.due.handlers.set(RETENTION_DUE, (entry) => this.#forget(entry))
    // The start does not wait for it, and the store reports an outage itself.
    this.#warning = this.#warnOfTimings().catch(() => {})
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await this.#warning
  }

  read(id: string): Promise<Versioned<Schedule> | undefined> {
    return this.#runtime.store.getJson<Schedule>(RECORDS + keyPart(id))
  }

  save(change: Change, next: Schedule, stored?: Versioned<Schedule>): void {
    const { due } = this.#runtime
    const before = new Set(stored && this.#indexKeys(stored.value))
    const after = new Set(this.#indexKeys(next))
    this.changed.publish(change.putJson(RECORDS + next.scheduleId, next, stored?.version ?? 0), next)
    for (const key of before) if (!after.has(key)) change.remove(key)
    for (const key of after) if (!before.has(key)) change.put(key, '')
    const oldDeadline = stored && this.#deadlineOf(stored.value)
    const deadline = this.#deadlineOf(next)
    if (oldDeadline) due.remove(change, oldDeadline)
    if (deadline) due.add(change, deadline)
  }

  /** For a repaired store, which has no indexes. */
  reindex(change: Change, schedule: Schedule): void {
    for (const key of this.#indexKeys(schedule)) change.put(key, '')
    const deadline = this.#deadlineOf(schedule)
    if (deadline) this.#runtime.due.add(change, deadline)
  }

  addRun(change: Change, id: string, run: Run): void {
    const extra = run.requestedBy ? `/${this.#runtime.ids.next()}` : ''
    change.putJson(runsOf(id) + timeKey(Date.parse(run.dueAt)) + extra, run)
  }

  trimRuns(id: string): Promise<void> {
    const { store, clock, limits } = this.#runtime
    return purge(store, { from: runsOf(id), to: runsOf(id) + timeKey(clock.now() - limits.retentionDays * DAY) })
  }

  runs(id: string, page: PageRequest): Promise<Page<Run>> {
    return listPage(this.#runtime.store, { span: under(runsOf(id)), read: jsonOf<Run> }, page)
  }

  async latestRun(id: string): Promise<Run | undefined> {
    const [latest] = await this.#runtime.store.list({ ...under(runsOf(id)), reverse: true, limit: 1 })
    return latest && jsonOf<Run>(latest)
  }

  list({ status, sort, where }: ScheduleFilter, page: PageRequest): Promise<Page<Schedule>> {
    const index = sort ? UPCOMING : status && statusIndex(status)
    const listing = { span: under(index ?? RECORDS), read: index ? this.#pointedTo : jsonOf<Schedule>, where }
    return listPage(this.#runtime.store, { ...listing, isAscending: sort !== undefined }, page)
  }

  /** Those that have not ended, newest first. */
  async aimedAt({ name, groups }: Device): Promise<Schedule[]> {
    const indexes = [targetIndex('device', name), ...groups.map((group) => targetIndex('group', group))]
    const entries = await Promise.all(indexes.map((index) => this.#runtime.store.list(under(index))))
    const schedules = await Promise.all(entries.flat().map(this.#pointedTo))
    return schedules.filter((schedule) => schedule !== undefined).sort((a, b) => (a.scheduleId < b.scheduleId ? 1 : -1))
  }

  /** All but the cancelled ones, oldest first. */
  async *uncancelled(): AsyncGenerator<Versioned<Schedule>> {
    for await (const entries of this.#runtime.store.scan(under(RECORDS))) {
      for (const entry of entries) {
        const value = jsonOf<Schedule>(entry)
        if (value.status !== 'cancelled') yield { value, version: entry.version }
      }
    }
  }

  /** The active ones, soonest first. */
  async *upcoming(): AsyncGenerator<Schedule> {
    for await (const entries of this.#runtime.store.scan(under(UPCOMING))) {
      for (const schedule of await Promise.all(entries.map(this.#pointedTo)))
        if (schedule?.status === 'active') yield schedule
    }
  }

  /** The ids of those that go by the sun, a page at a time. */
  async *bySun(): AsyncGenerator<string[]> {
    for await (const entries of this.#runtime.store.scan(under(RECORDS)))
      yield entries.filter(({ value }) => value.includes('"sun":{')).map(({ key }) => lastLevel(key))
  }

  async #warnOfTimings(): Promise<void> {
    const { store, log } = this.#runtime
    for await (const entries of store.scan(under(RECORDS))) {
      if (this.#isStopped) return
      for (const entry of entries.filter(({ value }) => value.includes('?'))) {
        const { scheduleId, timing, endedAt } = jsonOf<Schedule>(entry)
        const warning = endedAt === null && timingWarning(timing)
        if (warning) log.warn({ scheduleId }, warning)
      }
      await nextTurn()
    }
  }

  #indexKeys({ scheduleId, status, action: { publish, command }, nextRunAt, endedAt }: Schedule): string[] {
    const indexes = [statusIndex(status)]
    if (nextRunAt !== null) indexes.push(`${UPCOMING}${timeKey(nextRunAt)}/`)
    if (endedAt === null) {
      const deviceIds = command?.deviceIds ?? [
        publish ? this.#dialects.addresseeOf(publish.topic)?.deviceId : command?.deviceId,
      ]
      for (const id of deviceIds) if (id !== undefined) indexes.push(targetIndex('device', id))
      if (command?.group !== undefined) indexes.push(targetIndex('group', groupName(command.group)))
    }
    return indexes.map((index) => index + scheduleId)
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
        for (const key of this.#indexKeys(stored.value)) change.remove(key)
      }
    }
    await store.commit(change)
  }
}
