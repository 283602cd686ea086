import { setImmediate as nextTurn } from 'node:timers/promises'
import { HOUR, MINUTE } from '../../common/clock.js'
import { timeKey, timeOfKey } from '../../common/ids.js'
import type { Entry } from '../../persistence/backend.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { timeSpan } from '../../persistence/listing.js'
import { jsonOf, type Store } from '../../persistence/store.js'
import { namesUnder, purge } from '../../persistence/sweep.js'
import { deflateRows, inflateRows, type Rows, Totals } from './summaries.js'

/** `<device's uid>/<minute>/<writer>`. Each writer has its own key, so nodes never meet, and a write can be repeated. */
const MINUTES = 'history-minute/'
/** `<device's uid>/<hour>` */
const HOURS = 'history-hour/'
const HOURS_A_READ = 24

/** The rows of one record, and the time from which their minutes count. */
export interface Piece {
  key: string
  start: number
  rows: Rows
}

export function minuteKey(uid: string, start: number, writer: string): string {
  return `${MINUTES}${uid}/${timeKey(start)}/${writer}`
}

function startOf(key: string): number {
  return timeOfKey(key.split('/')[2] as string)
}

function hourOf(time: number): number {
  return Math.floor(time / HOUR) * HOUR
}

/** Telemetry history in the store. Minutes are packed into hours, which take about a tenth of the room. */
export class HistoryRecords {
  readonly #store: Store

  constructor(store: Store) {
    this.#store = store
  }

  /** Those that are not packed yet. */
  async minutes(uid: string, startTime: number, endTime: number): Promise<Piece[]> {
    const entries = await this.#store.list(timeSpan(`${MINUTES}${uid}/`, { startTime, endTime }))
    return entries.map((entry) => ({ key: entry.key, start: startOf(entry.key), rows: jsonOf<Rows>(entry) }))
  }

  /** Oldest first. The first and the last may reach out of the range. */
  async *hours(uid: string, startTime: number, endTime: number): AsyncGenerator<Piece> {
    let count = 0
    for await (const page of this.#store.scan(timeSpan(`${HOURS}${uid}/`, { startTime: hourOf(startTime), endTime }))) {
      for (const { key, value } of page) {
        yield { key, start: startOf(key), rows: inflateRows(value) }
        if (++count % HOURS_A_READ === 0 || value.length > 4096) await nextTurn()
      }
    }
  }

  async has({ key }: Piece): Promise<boolean> {
    return (await this.#store.get(key)) !== undefined
  }

  /** Moves all minutes into their hours, each device's oldest first. */
  async pack(): Promise<void> {
    const span = under(MINUTES)
    for (let isDone = false; !isDone; await nextTurn()) {
      isDone = await retryOnConflict(async () => {
        const { entries, more } = await this.#store.range({ ...span, limit: 500 })
        await this.#packPage(entries)
        span.from = entries.at(-1)?.key ?? span.from
        return !more
      })
    }
  }

  /** `cutoffFor` gives the time before which nothing of a device is kept. */
  async sweep(cutoffFor: (uid: string) => number): Promise<void> {
    for await (const uid of namesUnder(this.#store, HOURS)) {
      await purge(this.#store, { from: `${HOURS}${uid}/`, to: `${HOURS}${uid}/${timeKey(cutoffFor(uid) - HOUR + 1)}` })
    }
  }

  async remove(uid: string): Promise<void> {
    for (const prefix of [MINUTES, HOURS]) await purge(this.#store, under(`${prefix}${uid}/`))
  }

  async #packPage(entries: Entry[]): Promise<void> {
    const byHour = new Map<string, Entry[]>()
    for (const entry of entries) {
      const key = `${HOURS}${entry.key.split('/')[1]}/${timeKey(hourOf(startOf(entry.key)))}`
      if (!byHour.get(key)?.push(entry)) byHour.set(key, [entry])
    }
    const change = new Change()
    const pack = async ([key, minutes]: [string, Entry[]]): Promise<void> => {
      const hour = await this.#store.get(key)
      const totals = new Totals()
      if (hour) totals.add(inflateRows(hour.value), (minute) => minute)
      for (const entry of minutes) {
        totals.add(jsonOf<Rows>(entry), () => (startOf(entry.key) % HOUR) / MINUTE)
        change.remove(entry.key, entry.version)
      }
      change.put(key, deflateRows(totals.rows()), hour?.version ?? 0)
    }
    await Promise.all(Array.from(byHour, pack))
    await this.#store.commit(change)
  }
}
