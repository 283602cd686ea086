import type { Device, Principals } from '../../access/principals.js'
import { DAY, HOUR, MINUTE, SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { timeOfKey } from '../../common/ids.js'
import type { JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { retryOnConflict, VersionConflict } from '../../persistence/change.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import type { Shadows } from '../shadows/shadows.js'
import { HistoryRecords, type Piece } from './history-records.js'
import type { Outages } from './outages.js'
import { Recorder } from './recorder.js'
import { type Summary, Totals } from './summaries.js'

/** In all series of one reply. */
const MAX_POINTS = 100_000

interface Parts {
  runtime: Runtime
  principals: Principals
  shadows: Shadows
  activity: Activity
  outages: Outages
}

export interface HistoryQuery {
  /** Without them, all. */
  fields: string[] | undefined
  from: number
  to: number
  points: number
}

export interface Point {
  time: string
  min: number
  mean: number
  max: number
  count: number
}

export interface Series {
  series: Record<string, Point[]>
  /** How much time each point covers. */
  stepSeconds: number
}

function pointOf(time: string, { min, max, sum, count }: Summary): Point {
  // The last digits of a sum are noise.
  const mean = Math.min(Math.max(Number((sum / count).toPrecision(15)), min), max)
  return { time, min, mean, max, count }
}

function firstTimeOf({ start, rows }: Piece): number {
  return start + Math.min(...rows.map(([, minutes]) => Math.min(...minutes.map(([minute]) => minute)))) * MINUTE
}

/** The numbers that each device has reported, as one-minute summaries. */
export class TelemetryHistory {
  readonly #parts: Parts
  readonly #records: HistoryRecords
  readonly #recorder: Recorder
  readonly #unsaved: NodeQuery<string, Piece[]>

  constructor(parts: Parts) {
    this.#parts = parts
    this.#records = new HistoryRecords(parts.runtime.store)
    this.#recorder = new Recorder(parts.runtime, parts.activity)
    this.#unsaved = new NodeQuery(parts.runtime, 'history', (uid) => this.#recorder.unsaved(uid))
  }

  start(): void {
    const { principals, shadows, outages } = this.#parts
    this.#recorder.start()
    shadows.reportedTo.listen((thing, fields) => {
      const device = principals.device(thing)
      if (device) this.take(device, fields)
    })
    principals.changed.listen((row, old) => {
      if (old?.kind !== 'device' || old.uid === row?.uid) return
      this.#recorder.forget(old.uid)
      // The sweep takes what a crash or an outage leaves.
      Promise.all([this.#records.remove(old.uid), outages.remove(old.uid)]).catch(() => {})
    })
  }

  stop(): Promise<void> {
    return this.#recorder.stop()
  }

  take(device: Device, fields: JsonObject): void {
    if (this.#parts.runtime.limits.telemetryDays > 0) this.#recorder.take(device, fields)
  }

  async read({ uid }: Device, query: HistoryQuery): Promise<Series> {
    const { clock, limits } = this.#parts.runtime
    const oldest = clock.now() - limits.telemetryDays * DAY
    const from = Math.floor(Math.max(query.from, oldest) / MINUTE) * MINUTE
    const to = Math.min(query.to, clock.now())
    if (to < from)
      return { series: Object.fromEntries((query.fields ?? []).map((name) => [name, []])), stepSeconds: 60 }
    return retryOnConflict(() => this.#read(uid, { ...query, from, to }))
  }

  async sweep(): Promise<void> {
    const { runtime, principals, outages } = this.#parts
    const now = runtime.clock.now()
    const known = new Set(principals.all().map(({ uid }) => uid))
    // A device that another node has only just added may not be known here.
    const isDeleted = (uid: string): boolean => !known.has(uid) && timeOfKey(uid) < now - HOUR
    const cutoffFor = (uid: string): number =>
      isDeleted(uid) || runtime.limits.telemetryDays === 0 ? Infinity : now - runtime.limits.telemetryDays * DAY
    await this.#records.sweep(cutoffFor)
    await outages.sweep(cutoffFor)
  }

  async #read(uid: string, { fields, from, to, points }: HistoryQuery): Promise<Series> {
    const unsaved = (await this.#unsaved.ask(uid)).flat().filter(({ start }) => start >= from && start <= to)
    const stored = await this.#records.minutes(uid, from, to)
    const minutes = [...new Map([...unsaved, ...stored].map((piece) => [piece.key, piece])).values()]
    const hours = this.#records.hours(uid, from, to)
    const { value: firstHour } = await hours.next()
    // The steps begin with the first reading, so that a young device's plot has all the detail that there is.
    const earliest = minutes.reduce(
      (time, piece) => Math.min(time, piece.start),
      firstHour ? firstTimeOf(firstHour) : to,
    )
    const start = Math.floor(Math.max(from, earliest) / MINUTE) * MINUTE
    const stepMs = Math.ceil((Math.floor((to - start) / MINUTE) + 1) / points) * MINUTE || MINUTE

    const totals = new Totals()
    const add = (piece: Piece): void => {
      totals.add(fields ? piece.rows.filter(([field]) => fields.includes(field)) : piece.rows, (minute) => {
        const time = piece.start + minute * MINUTE
        return time >= start && time <= to ? Math.floor((time - start) / stepMs) : undefined
      })
      if (totals.size > MAX_POINTS)
        throw new Refusal(
          'invalid_request',
          `That is over ${MAX_POINTS} points in all. Ask for fewer "fields" or "points"`,
        )
    }
    if (firstHour) add(firstHour)
    for await (const hour of hours) add(hour)
    for (const minute of minutes) add(minute)
    // Minutes that have been packed meanwhile were counted twice.
    if (stored[0] && !(await this.#records.has(stored[0]))) throw new VersionConflict()

    const times: string[] = []
    const pointsOf = (field: string): Point[] =>
      [...(totals.byField.get(field) ?? [])]
        .sort(([a], [b]) => a - b)
        .map(([step, summary]) => {
          times[step] ??= isoTime(start + step * stepMs)
          return pointOf(times[step], summary)
        })
    const names = fields ?? [...totals.byField.keys()].sort()
    return { series: Object.fromEntries(names.map((name) => [name, pointsOf(name)])), stepSeconds: stepMs / SECOND }
  }
}
