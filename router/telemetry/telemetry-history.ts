import type { Device, Principals } from '../../access/principals.js'
import { DAY, HOUR, MINUTE, SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { timeOfKey } from '../../common/ids.js'
import { isoTime } from '../../common/time.js'
import { retryOnConflict, VersionConflict } from '../../persistence/change.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import type { Reading } from '../readings/readings.js'
import type { Shadows } from '../shadows/shadows.js'
import { type Cutoffs, HistoryRecords, hourOf, minuteIdOf, type Piece } from './history-records.js'
import type { Outages } from './outages.js'
import { Recorder, type UnsavedPiece } from './recorder.js'
import { Calendar, NOMINAL_MS, type Step } from './steps.js'
import { contentsOf, type Summary, Totals } from './summaries.js'

/** In all series of one reply. */
export const MAX_POINTS = 100_000
const NONE_KEPT = { minutes: Infinity, hours: Infinity }

interface Parts {
  runtime: Runtime
  principals: Principals
  shadows: Shadows
  activity: Activity
  outages: Outages
  /** Hourly summaries go by its clocks, so that they add up to its days. */
  zone: string
}

export interface HistoryQuery {
  /** Without them, all. */
  fields: string[] | undefined
  from: number
  to: number
  /** The most for one field. */
  points: number
  /** Without one, the steps are as short as `points` allows. */
  step?: Step | undefined
  zone: string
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
  /** How much time each point covers. A calendar's days and months vary, and count as 24 hours and 30 days. */
  stepSeconds: number
}

function pointOf(time: string, { min, max, sum, count }: Summary): Point {
  // The last digits of a sum are noise.
  const mean = Math.min(Math.max(Number((sum / count).toPrecision(15)), min), max)
  return { time, min, mean, max, count }
}

function firstTimeOf({ start, contents }: Piece, from: number): number {
  let first = Infinity
  contents((_field, minute) => {
    if (start + minute * MINUTE >= from) first = Math.min(first, start + minute * MINUTE)
  })
  return first
}

/** With no `step`, they begin with the first reading, so that a young device's plot has all the detail that there is. */
function stepsOf(
  { to, points, step, zone }: HistoryQuery,
  earliest: number,
  grain: number,
): { stepMs: number; startOf(time: number): number } {
  if (step) {
    const calendar = new Calendar(zone)
    return { stepMs: NOMINAL_MS[step], startOf: (time) => calendar.startOf(time, step) }
  }
  const start = Math.floor(earliest / MINUTE) * MINUTE
  const stepMs = Math.ceil((Math.floor((to - start) / grain) + 1) / points) * grain
  return { stepMs, startOf: (time) => time - ((time - start) % stepMs) }
}

function refuse(fault: string, step: Step | undefined, advice: string): never {
  const otherwise = step ? ', a longer "step" or a shorter range' : ' or "points"'
  throw new Refusal('invalid_request', `${fault}. Ask for ${advice}${otherwise}`)
}

/** The numbers that each device has reported, as one-minute summaries, and later as hourly ones. */
export class TelemetryHistory {
  readonly #parts: Parts
  readonly #records: HistoryRecords
  readonly #recorder: Recorder
  readonly #unsaved: NodeQuery<string, UnsavedPiece[]>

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
      if (device) void this.take(device, [{ fields }])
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

  take(device: Device, readings: Reading[]): Promise<void> | undefined {
    return this.#parts.runtime.limits.telemetryDays > 0 ? this.#recorder.take(device, readings) : undefined
  }

  async read({ uid }: Device, query: HistoryQuery): Promise<Series> {
    const now = this.#parts.runtime.clock.now()
    const { minutes, hours } = this.#cutoffs(now)
    const { step, zone } = query
    let { from, to } = query
    if (step) {
      // A point covers its whole step, and a step that only begins at the range's end is not in it.
      const calendar = new Calendar(zone)
      to = calendar.endOf(Math.min(to > from && to < now ? to - 1 : to, now), step) - 1
      from = calendar.startOf(from, step)
    }
    from = Math.floor(Math.max(from, step === 'minute' ? minutes : Math.min(minutes, hours)) / MINUTE) * MINUTE
    to = Math.min(to, now)
    if (to >= from) return retryOnConflict(() => this.#read(uid, { ...query, from, to }))
    const series = Object.fromEntries((query.fields ?? []).map((name) => [name, []]))
    return { series, stepSeconds: NOMINAL_MS[step ?? 'minute'] / SECOND }
  }

  async sweep(): Promise<void> {
    const { runtime, principals, outages } = this.#parts
    const now = runtime.clock.now()
    const known = new Set(principals.all().map(({ uid }) => uid))
    // A device that another node has only just added may not be known here.
    const isDeleted = (uid: string): boolean => !known.has(uid) && timeOfKey(uid) < now - HOUR
    const cutoffsFor = (uid: string): Cutoffs => (isDeleted(uid) ? NONE_KEPT : this.#cutoffs(now))
    const calendar = new Calendar(this.#parts.zone)
    await this.#records.sweep(cutoffsFor, (time) => calendar.startOf(time, 'hour'))
    await outages.sweep((uid) => cutoffsFor(uid).minutes)
  }

  #cutoffs(now: number): Cutoffs {
    const { telemetryDays, summaryDays } = this.#parts.runtime.limits
    if (telemetryDays === 0) return NONE_KEPT
    return { minutes: now - telemetryDays * DAY, hours: now - summaryDays * DAY }
  }

  async #read(uid: string, query: HistoryQuery): Promise<Series> {
    const { fields, from, to, points, step } = query
    const unsaved = (await this.#unsaved.ask(uid))
      .flat()
      .filter(({ start }) => start >= hourOf(from) && start <= to)
      .map(({ rows, ...piece }) => ({ ...piece, contents: contentsOf(rows) }))
    const stored = await this.#records.minutes(uid, from, to)
    const minutes = [...new Map([...unsaved, ...stored.flat()].map((piece) => [minuteIdOf(piece), piece])).values()]
    const hours = this.#records.hours(uid, from, to)
    const { value: firstHour } = await hours.next()
    const days = step === 'minute' ? undefined : this.#records.days(uid, from, to)
    let firstDay: Piece | undefined = (await days?.next())?.value
    while (firstDay && firstTimeOf(firstDay, from) > to) firstDay = (await days?.next())?.value
    const firsts = [firstDay ?? [], firstHour ?? [], minutes].flat()
    const earliest = firsts.reduce((time, piece) => Math.min(time, firstTimeOf(piece, from)), to)
    const { stepMs, startOf } = stepsOf(query, earliest, firstDay ? HOUR : MINUTE)

    const totals = new Totals()
    const wanted = fields && new Set(fields)
    const add = (piece: Piece): void => {
      totals.add(piece.contents, (minute, field) => {
        const time = piece.start + minute * MINUTE
        return time >= from && time <= to && (!wanted || wanted.has(field)) ? startOf(time) : undefined
      })
      if (totals.size > MAX_POINTS) refuse(`That is over ${MAX_POINTS} points in all`, step, 'fewer "fields"')
    }
    for (const piece of firsts) add(piece)
    for (const pieces of [days ?? [], hours]) for await (const piece of pieces) add(piece)
    // What the sweep has moved meanwhile was counted twice.
    for (const piece of [...stored.flatMap((shard) => [shard[0], shard.at(-1)]), firstHour])
      if (piece && !(await this.#records.has(piece))) throw new VersionConflict()
    for (const steps of totals.byField.values())
      if (steps.size > points) refuse(`That is ${steps.size} points for a field`, step, 'more "points"')

    const times = new Map<number, string>()
    const pointsOf = (field: string): Point[] =>
      [...(totals.byField.get(field) ?? [])]
        .sort(([a], [b]) => a - b)
        .map(([start, summary]) => {
          if (!times.has(start)) times.set(start, isoTime(start))
          return pointOf(times.get(start) as string, summary)
        })
    const names = fields ?? [...totals.byField.keys()].sort()
    return { series: Object.fromEntries(names.map((name) => [name, pointsOf(name)])), stepSeconds: stepMs / SECOND }
  }
}
