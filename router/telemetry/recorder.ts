import type { Device } from '../../access/principals.js'
import { type Cancel, DAY, MINUTE } from '../../common/clock.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Slices } from '../../common/slices.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import type { Reading } from '../readings/readings.js'
import { eachNumber, MAX_ARRAY_FIELDS } from '../readings/values.js'
import { hourOf, minuteKey, type Spread, spreadFor } from './history-records.js'
import { MinuteRecord } from './record-formats.js'
import { type Fields, finite, MAX_FIELDS, type Rows } from './summaries.js'

const MAX_NAME_LENGTH = 200
/** Bounds what an outage can leave in memory. */
const MAX_UNSAVED_MINUTES = 15

/** Of other minutes than the present one. With so many in memory, they are stored early. */
const MAX_LATE_MINUTES = 50_000
/** A list that reaches further back is a device's buffer, which it empties once it is acknowledged. */
const BACKLOG_MS = 5 * MINUTE
/** A whole fleet may empty its buffers, and whoever reads one device's should meet few of the others. */
const BACKLOG_SPREAD = spreadFor(Infinity)

/** A `Piece` that is only in memory, as it travels between nodes. */
export interface UnsavedPiece {
  key: string
  start: number
  rows: Rows
}

/** What this node has taken in one minute, by the device's uid. */
interface Minute {
  start: number
  writer: string
  devices: Map<string, Fields>
  /** Readings with an earlier time of their own, by the start of their minute. */
  late: Map<string, Map<number, Fields>>
  lateCount: number
  /** Fixed by the first attempt to store it, so that another has the same keys. */
  spread?: Spread
}

/** A device's minutes, each with the start of its record and its distance from that. */
function* linesOf({ start, devices, late }: Minute, uid: string): Generator<[number, number, Fields]> {
  const fields = devices.get(uid)
  if (fields?.size) yield [start, 0, fields]
  for (const [time, earlier] of late.get(uid) ?? [])
    if (earlier.size > 0) yield [hourOf(time), (time - hourOf(time)) / MINUTE, earlier]
}

function piecesOf(minute: Minute, uid: string): UnsavedPiece[] {
  const byStart = new Map<number, Rows>()
  for (const [start, distance, fields] of linesOf(minute, uid)) {
    const rows = byStart.get(start) ?? []
    for (const [field, { min, max, sum, count }] of fields)
      rows.push([field, [[distance, min, max, finite(sum), count]]])
    byStart.set(start, rows)
  }
  const spread = minute.spread ?? spreadFor(0)
  return Array.from(byStart, ([start, rows]) => ({ key: minuteKey(uid, spread, start, minute.writer), start, rows }))
}

function fieldsAt(minute: Minute, uid: string, time: number | undefined): Fields {
  const fields = minute.devices.get(uid) ?? new Map()
  minute.devices.set(uid, fields)
  if (time === undefined || time >= minute.start) return fields
  const start = Math.floor(time / MINUTE) * MINUTE
  const late = minute.late.get(uid) ?? new Map<number, Fields>()
  if (!late.has(start)) {
    minute.late.set(uid, late.set(start, new Map()))
    minute.lateCount++
  }
  return late.get(start) as Fields
}

/** Sums up readings in memory, and stores each minute once it is over. Only a backlog causes a write of its own. */
export class Recorder {
  readonly #runtime: Runtime
  readonly #activity: Activity
  readonly #saves = new KeyedMutex()
  /** Oldest first. */
  readonly #unsaved: Minute[] = []
  /** The fields that each device has used today, so that one which keeps inventing names cannot fill the store. */
  readonly #names = new Map<string, Set<string>>()
  readonly #warned = new Set<string>()
  #day = 0
  #current: Minute | undefined
  #cancelTimer: Cancel | undefined

  constructor(runtime: Runtime, activity: Activity) {
    this.#runtime = runtime
    this.#activity = activity
  }

  start(): void {
    this.#runtime.store.recovered.listen(() => void this.#save())
  }

  stop(): Promise<void> {
    return this.#close()
  }

  /** For a backlog, it returns a promise that resolves once that is stored, or has been kept for later. */
  take(device: Device, readings: Reading[]): Promise<void> | undefined {
    const { clock, store } = this.#runtime
    const now = clock.now()
    const current = this.#current
    const isOpen =
      current && now >= current.start && now < current.start + MINUTE && current.lateCount < MAX_LATE_MINUTES
    const open = isOpen ? current : this.#open(now)
    const isBacklog = readings.length > 1 && (readings[0]?.time ?? now) < now - BACKLOG_MS && !store.outage
    const minute = isBacklog ? { ...this.#blank(now), spread: BACKLOG_SPREAD } : open
    for (const reading of readings) this.#add(device, fieldsAt(minute, device.uid, reading.time), reading)
    return isBacklog ? this.#saveMinute(minute).catch(() => this.#hold(minute)) : undefined
  }

  unsaved(uid: string): UnsavedPiece[] {
    return this.#unsaved.flatMap((minute) => piecesOf(minute, uid))
  }

  forget(uid: string): void {
    for (const { devices, late } of this.#unsaved) for (const byDevice of [devices, late]) byDevice.delete(uid)
    this.#names.delete(uid)
  }

  #add(device: Device, summaries: Fields, { fields, under }: Reading): void {
    const add = (name: string, value: number): void => {
      const summary = summaries.get(name)
      if (summary) {
        if (value < summary.min) summary.min = value
        if (value > summary.max) summary.max = value
        summary.sum += value
        summary.count++
      } else if (this.#admits(device, name)) {
        summaries.set(name, { min: value, max: value, sum: value, count: 1 })
      }
    }
    if (!eachNumber(fields, add, under === undefined ? '' : `${under}.`))
      this.#warn(device, `the first ${MAX_ARRAY_FIELDS} of an array`)
  }

  #admits(device: Device, field: string): boolean {
    const { uid } = device
    const names = this.#names.get(uid) ?? new Set()
    if (names.has(field)) return true
    if (names.size < MAX_FIELDS && field.length <= MAX_NAME_LENGTH) {
      this.#names.set(uid, names.add(field))
      return true
    }
    this.#warn(device, `${MAX_FIELDS} for a device, with names of up to ${MAX_NAME_LENGTH} characters`)
    return false
  }

  #warn({ uid, name: id }: Device, kept: string): void {
    if (this.#warned.has(uid + kept)) return
    this.#warned.add(uid + kept)
    const message = `History leaves out some fields: it keeps ${kept}`
    this.#runtime.drops.record('history_fields', { device: id }, message)
    this.#activity.report(id, 'too_many_fields', message)
  }

  #blank(now: number): Minute {
    const start = Math.floor(now / MINUTE) * MINUTE
    return { start, writer: this.#runtime.ids.next(), devices: new Map(), late: new Map(), lateCount: 0 }
  }

  #open(now: number): Minute {
    void this.#close()
    if (this.#day !== Math.floor(now / DAY)) this.#names.clear()
    this.#day = Math.floor(now / DAY)
    this.#warned.clear()
    this.#current = this.#blank(now)
    this.#cancelTimer = this.#runtime.clock.after(this.#current.start + MINUTE - now, () => void this.#close())
    this.#hold(this.#current)
    return this.#current
  }

  #hold(minute: Minute): void {
    if (this.#unsaved.push(minute) <= MAX_UNSAVED_MINUTES) return
    this.#unsaved.splice(this.#unsaved[0] === this.#current ? 1 : 0, 1)
    this.#runtime.drops.record(
      'history_dropped',
      {},
      'Dropped a minute of telemetry history, which could not be stored',
    )
  }

  #close(): Promise<void> {
    this.#cancelTimer?.()
    this.#current = undefined
    return this.#save()
  }

  /** What fails stays, for the next time. The store reports the outage. */
  #save(): Promise<void> {
    const saveAll = async (): Promise<void> => {
      const next = (): Minute | undefined => this.#unsaved.find((minute) => minute !== this.#current)
      for (let oldest = next(); oldest; oldest = next()) {
        await this.#saveMinute(oldest)
        if (this.#unsaved.includes(oldest)) this.#unsaved.splice(this.#unsaved.indexOf(oldest), 1)
      }
    }
    return this.#saves.run('', saveAll).catch(() => {})
  }

  async #saveMinute(minute: Minute): Promise<void> {
    const records = new Map<string, MinuteRecord>()
    const slices = new Slices()
    minute.spread ??= spreadFor(minute.devices.size)
    for (const uid of minute.devices.keys()) {
      for (const [start, distance, fields] of linesOf(minute, uid)) {
        const key = minuteKey(uid, minute.spread, start, minute.writer)
        const record = records.get(key) ?? new MinuteRecord()
        records.set(key, record)
        record.add(uid, distance, fields)
      }
      if (slices.isOver) await slices.next()
    }
    const { store } = this.#runtime
    await Promise.all(Array.from(records, ([key, record]) => store.commit(new Change().put(key, record.bytes()))))
  }
}
