import { setImmediate as nextTurn } from 'node:timers/promises'
import { HOUR, MINUTE } from '../../common/clock.js'
import { timeKey, timeOfKey } from '../../common/ids.js'
import { Slices } from '../../common/slices.js'
import type { Entry, Span } from '../../persistence/backend.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { timeSpan } from '../../persistence/listing.js'
import type { Store } from '../../persistence/store.js'
import { namesUnder, purge } from '../../persistence/sweep.js'
import { deflateRows, inflateRows, type Rows, Totals } from './summaries.js'

/**
 * `<shard>/<minute>/<writer>`, with a line for each device: a write of its own would cost a device that reports once a
 * minute too much. Each writer has its own keys, so nodes never meet, and a write can be repeated.
 */
const MINUTES = 'history-minute/'
const SHARDS = 256
/** `<device's uid>/<hour>` */
const HOURS = 'history-hour/'
const HOURS_A_TURN = 24

type Line = [minute: number, json: string]

/** A device's rows in one record, and the time from which their minutes count. */
export interface Piece {
  key: string
  start: number
  rows: Rows
}

function shardOf(uid: string): string {
  let hash = 0
  for (let index = 0; index < uid.length; index++) hash = (hash * 37 + uid.charCodeAt(index)) % SHARDS
  return `${MINUTES}${hash}/`
}

export function minuteKey(uid: string, start: number, writer: string): string {
  return `${shardOf(uid)}${timeKey(start)}/${writer}`
}

export function lineOf(uid: string, rows: Rows): string {
  return `\n${uid} ${JSON.stringify(rows)}`
}

function startOf(key: string): number {
  return timeOfKey(key.split('/')[2] as string)
}

function hourOf(time: number): number {
  return Math.floor(time / HOUR) * HOUR
}

function hoursBefore(uid: string, cutoff: number): Span {
  return { from: `${HOURS}${uid}/`, to: `${HOURS}${uid}/${timeKey(cutoff - HOUR + 1)}` }
}

/** Telemetry history in the store. Minutes are packed into hours, which take about a tenth of the room. */
export class HistoryRecords {
  readonly #store: Store

  constructor(store: Store) {
    this.#store = store
  }

  /** Those that are not packed yet. */
  async minutes(uid: string, startTime: number, endTime: number): Promise<Piece[]> {
    const pieces: Piece[] = []
    for await (const page of this.#store.scan(timeSpan(shardOf(uid), { startTime, endTime }))) {
      for (const { key, value } of page) {
        const at = value.indexOf(`\n${uid} `)
        if (at === -1) continue
        const end = value.indexOf('\n', at + 1)
        const json = value.toString('utf8', at + uid.length + 2, end === -1 ? undefined : end)
        pieces.push({ key, start: startOf(key), rows: JSON.parse(json) })
      }
    }
    return pieces
  }

  /** Oldest first. The first and the last may reach out of the range. */
  async *hours(uid: string, startTime: number, endTime: number): AsyncGenerator<Piece> {
    const slices = new Slices()
    for await (const page of this.#store.scan(timeSpan(`${HOURS}${uid}/`, { startTime: hourOf(startTime), endTime }))) {
      for (const { key, value } of page) {
        yield { key, start: startOf(key), rows: inflateRows(value) }
        if (slices.isOver) await slices.next()
      }
    }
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

  async countBefore(cutoff: number): Promise<{ hours: number; devices: number }> {
    const total = { hours: 0, devices: 0 }
    for await (const uid of namesUnder(this.#store, HOURS)) {
      const hours = await this.#store.count(hoursBefore(uid, cutoff))
      total.hours += hours
      total.devices += Math.sign(hours)
    }
    return total
  }

  /** Removes what is older than `cutoffFor` a device, and moves all other minutes into their hours, oldest first. */
  async sweep(cutoffFor: (uid: string) => number): Promise<void> {
    const store = this.#store
    for await (const uid of namesUnder(store, HOURS)) await purge(store, hoursBefore(uid, cutoffFor(uid)))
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
  remove(uid: string): Promise<void> {
    return purge(this.#store, under(`${HOURS}${uid}/`))
  }

  async #pack(entries: Entry[], cutoffFor: (uid: string) => number): Promise<void> {
    const change = new Change()
    const byHour = new Map<string, Line[]>()
    for (const { key, value, version } of entries) {
      const start = startOf(key)
      const hour = timeKey(hourOf(start))
      for (const text of value.toString().split('\n').slice(1)) {
        const uid = text.slice(0, text.indexOf(' '))
        if (start < cutoffFor(uid)) continue
        const line: Line = [(start % HOUR) / MINUTE, text.slice(uid.length + 1)]
        const hourKey = `${HOURS}${uid}/${hour}`
        if (!byHour.get(hourKey)?.push(line)) byHour.set(hourKey, [line])
      }
      change.remove(key, version)
    }
    const packHour = async ([key, lines]: [string, Line[]]): Promise<void> => {
      const hour = await this.#store.get(key)
      const totals = new Totals()
      if (hour) totals.add(inflateRows(hour.value), (minute) => minute)
      for (const [minute, json] of lines) totals.add(JSON.parse(json), () => minute)
      change.put(key, deflateRows(totals.rows()), hour?.version ?? 0)
    }
    for (const hours = [...byHour]; hours.length > 0; await nextTurn())
      await Promise.all(hours.splice(-HOURS_A_TURN).map(packHour))
    await this.#store.commit(change)
  }
}
