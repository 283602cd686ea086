import { DAY, HOUR, MINUTE } from '../../common/clock.js'
import { timeKey, timeOfKey } from '../../common/ids.js'
import { Slices } from '../../common/slices.js'
import type { Entry, Span } from '../../persistence/backend.js'
import { Change, lazyChange, retryOnConflict } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { timeSpan } from '../../persistence/listing.js'
import type { Store } from '../../persistence/store.js'
import { namesUnder, purge } from '../../persistence/sweep.js'
import { Columns, columnsIn, linesIn } from './record-formats.js'
import { type Contents, MAX_FIELDS } from './summaries.js'

/**
 * `<shard>/<minute>/<writer>`, with a line for each device: a write of its own would cost a device that reports once a
 * minute too much. Each writer has its own keys, so nodes never meet, and a write can be repeated. Readings that
 * came late are under the first minute of their hour.
 */
const MINUTES = 'history-minute/'
/** A small fleet shares a few records, or each minute would touch a page of the database for each device. */
const SPREADS = [
  { mostDevices: 128, shards: 1, name: 'all' },
  { mostDevices: 2048, shards: 16, name: 'few' },
  { mostDevices: Infinity, shards: 256, name: '' },
] as const
/** `<device's uid>/<hour>` */
const HOURS = 'history-hour/'
/** `<device's uid>/<day>`, with a row for each hour whose minutes are no longer kept. */
const DAYS = 'history-day/'
const HOURS_A_TURN = 24

type Line = [minute: number, contents: Contents]

export type Spread = (typeof SPREADS)[number]

/** A device's summaries in one record, and the time from which their minutes count. */
export interface Piece {
  key: string
  start: number
  contents: Contents
}

export function spreadFor(devices: number): Spread {
  return SPREADS.find(({ mostDevices }) => devices <= mostDevices) as Spread
}

function shardOf(uid: string, { shards, name }: Spread): string {
  let hash = 0
  for (let index = 0; index < uid.length; index++) hash = (hash * 37 + uid.charCodeAt(index)) % shards
  return `${MINUTES}${name}${hash}/`
}

export function minuteKey(uid: string, spread: Spread, start: number, writer: string): string {
  return `${shardOf(uid, spread)}${timeKey(start)}/${writer}`
}

/** What tells a device's piece of a minute from all others, whether it is stored yet or not. */
export function minuteIdOf({ key }: Pick<Piece, 'key'>): string {
  return key.slice(key.indexOf('/', MINUTES.length))
}

function startOf(key: string): number {
  return timeOfKey(key.split('/')[2] as string)
}

export function hourOf(time: number): number {
  return Math.floor(time / HOUR) * HOUR
}

function hoursBefore(uid: string, cutoff: number): Span {
  return { from: `${HOURS}${uid}/`, to: `${HOURS}${uid}/${timeKey(cutoff - HOUR + 1)}` }
}

function dayOf(time: number): number {
  return Math.floor(time / DAY) * DAY
}

function daysBefore(uid: string, cutoff: number): Span {
  return { from: `${DAYS}${uid}/`, to: `${DAYS}${uid}/${timeKey(cutoff - DAY + 1)}` }
}

/** Throws if a record of history cannot be read to its end. */
export function checkHistoryRecord(key: string, value: Buffer): void {
  if (key.startsWith(MINUTES)) for (const [, contents] of linesIn(value)) contents(() => {})
  else if (key.startsWith(HOURS) || key.startsWith(DAYS)) columnsIn(value)(() => {})
}

/** What is older than these goes. */
export interface Cutoffs {
  minutes: number
  hours: number
}

/** Telemetry history in the store. Minutes are packed into hours, which take less room and are quicker to read. */
export class HistoryRecords {
  readonly #store: Store

  constructor(store: Store) {
    this.#store = store
  }

  /** Those that are not packed yet, in a list for each shard. */
  minutes(uid: string, startTime: number, endTime: number): Promise<Piece[][]> {
    const read = async (spread: Spread): Promise<Piece[]> => {
      const pieces: Piece[] = []
      const span = timeSpan(shardOf(uid, spread), { startTime: hourOf(startTime), endTime })
      for await (const page of this.#store.scan(span)) {
        for (const { key, value } of page) {
          const lines = value.includes(uid) ? [...linesIn(value)].filter(([other]) => other === uid) : []
          const contents: Contents = (visit) => {
            for (const [, line] of lines) line(visit)
          }
          if (lines.length > 0) pieces.push({ key, start: startOf(key), contents })
        }
      }
      return pieces
    }
    return Promise.all(SPREADS.map(read))
  }

  /** The packed minutes, oldest first. The first and the last may reach out of the range. */
  hours(uid: string, startTime: number, endTime: number): AsyncGenerator<Piece> {
    return this.#inflate(timeSpan(`${HOURS}${uid}/`, { startTime: hourOf(startTime), endTime }))
  }

  /** The hourly summaries, in the same way. */
  days(uid: string, startTime: number, endTime: number): AsyncGenerator<Piece> {
    return this.#inflate(timeSpan(`${DAYS}${uid}/`, { startTime: dayOf(startTime), endTime }))
  }

  async has({ key }: Piece): Promise<boolean> {
    return (await this.#store.get(key)) !== undefined
  }

  /** The start of the first hour that has been packed. */
  async oldest(): Promise<number | undefined> {
    let oldest: number | undefined
    for await (const uid of namesUnder(this.#store, HOURS)) {
      const [first] = await this.#store.list({ ...under(`${HOURS}${uid}/`), limit: 1, keysOnly: true })
      if (first) oldest = Math.min(oldest ?? Infinity, startOf(first.key))
    }
    return oldest
  }

  async countBefore(cutoff: number, kind: 'hours' | 'days'): Promise<{ count: number; devices: number }> {
    const total = { count: 0, devices: 0 }
    for await (const uid of namesUnder(this.#store, kind === 'hours' ? HOURS : DAYS)) {
      const count = await this.#store.count((kind === 'hours' ? hoursBefore : daysBefore)(uid, cutoff))
      total.count += count
      total.devices += Math.sign(count)
    }
    return total
  }

  /** Removes old summaries, sums up old hours, and moves minutes into theirs. What makes room comes first, for a full disk. */
  async sweep(cutoffsFor: (uid: string) => Cutoffs, hourStartOf: (time: number) => number): Promise<void> {
    const store = this.#store
    const cutoffFor = (uid: string): number => Math.min(cutoffsFor(uid).minutes, cutoffsFor(uid).hours)
    for await (const uid of namesUnder(store, DAYS)) await purge(store, daysBefore(uid, cutoffFor(uid)))
    for await (const uid of namesUnder(store, HOURS)) {
      const { minutes, hours } = cutoffsFor(uid)
      if (hours >= minutes) await purge(store, hoursBefore(uid, minutes))
      else while (await retryOnConflict(() => this.#sumUp(uid, minutes, hourStartOf)));
    }
    const span = under(MINUTES)
    for (let isDone = false; !isDone; ) {
      isDone = await retryOnConflict(async () => {
        const { entries, more } = await store.range({ ...span, limit: 500 })
        await this.#pack(entries, cutoffFor)
        span.from = entries.at(-1)?.key ?? span.from
        return !more
      })
    }
  }

  /** Its latest minutes go at the next sweep. */
  async remove(uid: string): Promise<void> {
    for (const prefix of [HOURS, DAYS]) await purge(this.#store, under(`${prefix}${uid}/`))
  }

  async *#inflate(span: Span): AsyncGenerator<Piece> {
    const slices = new Slices()
    for await (const page of this.#store.scan(span)) {
      for (const { key, value } of page) {
        yield { key, start: startOf(key), contents: columnsIn(value) }
        if (slices.isOver) await slices.next()
      }
    }
  }

  /** The minutes go in the commit that stores their summary. Returns whether there are more. */
  async #sumUp(uid: string, cutoff: number, hourStartOf: (time: number) => number): Promise<boolean> {
    const store = this.#store
    const { entries, more } = await store.range({ ...hoursBefore(uid, cutoff), limit: HOURS_A_TURN })
    if (entries.length === 0) return false
    // A sync for each device would take a small disk most of the hour.
    const change = lazyChange()
    change.mayUseReserve = true
    const byDay = new Map<number, Columns>()
    for (const { key, value, version } of entries) {
      const [start, contents] = [startOf(key), columnsIn(value)]
      // In a zone that is off by half an hour, the two halves are of different hours, and perhaps days.
      for (const day of new Set([start, start + HOUR - MINUTE].map((time) => dayOf(hourStartOf(time))))) {
        const totals = byDay.get(day) ?? new Columns(DAY / MINUTE, Infinity)
        byDay.set(day, totals)
        totals.add(contents, (minute) => {
          const hour = hourStartOf(start + minute * MINUTE)
          return dayOf(hour) === day ? (hour - day) / MINUTE : undefined
        })
      }
      change.remove(key, version)
    }
    for (const [day, totals] of byDay) {
      const key = `${DAYS}${uid}/${timeKey(day)}`
      const stored = await store.get(key)
      if (stored) totals.add(columnsIn(stored.value), (minute) => minute)
      if (!totals.isEmpty) change.put(key, totals.bytes(), stored?.version ?? 0)
    }
    await store.commit(change)
    return more
  }

  async #pack(entries: Entry[], cutoffFor: (uid: string) => number): Promise<void> {
    const change = new Change()
    const slices = new Slices()
    /** By the start of the hour, and then by device. */
    const hours = new Map<number, Map<string, Line[]>>()
    for (const { key, value, version } of entries) {
      const start = startOf(key)
      const byDevice = hours.get(hourOf(start)) ?? new Map<string, Line[]>()
      hours.set(hourOf(start), byDevice)
      for (const [uid, contents] of linesIn(value)) {
        const line: Line = [(start % HOUR) / MINUTE, contents]
        if (!byDevice.get(uid)?.push(line)) byDevice.set(uid, [line])
      }
      change.remove(key, version)
      if (slices.isOver) await slices.next()
    }
    for (const [hour, byDevice] of hours) {
      const kept = [...byDevice].filter(([uid]) => hour + HOUR > cutoffFor(uid))
      const keyOf = (uid: string): string => `${HOURS}${uid}/${timeKey(hour)}`
      const earlier = await Promise.all(kept.map(([uid]) => this.#store.get(keyOf(uid))))
      for (const [index, [uid, lines]] of kept.entries()) {
        const [totals, stored] = [new Columns(HOUR / MINUTE, MAX_FIELDS), earlier[index]]
        if (stored) totals.add(columnsIn(stored.value), (minute) => minute)
        for (const [minute, contents] of lines) totals.add(contents, (further) => minute + further)
        change.put(keyOf(uid), totals.bytes(), stored?.version ?? 0)
        if (slices.isOver) await slices.next()
      }
    }
    await this.#store.commit(change)
  }
}
