import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Device } from '../../access/principals.js'
import { type Cancel, DAY, MINUTE } from '../../common/clock.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import { lineOf, minuteKey, type Piece } from './history-records.js'
import { MAX_FIELDS, type Rows, rowOf, type Summary } from './summaries.js'

const MAX_NAME_LENGTH = 200
/** Bounds what an outage can leave in memory. */
const MAX_UNSAVED_MINUTES = 15
const DEVICES_A_TURN = 2000

/** What this node has taken in one minute, by the device's uid and the field. */
interface Minute {
  start: number
  writer: string
  devices: Map<string, Map<string, Summary>>
}

function rowsOf(fields: Map<string, Summary>): Rows {
  const rows: Rows = []
  for (const [field, summary] of fields) rows.push([field, [rowOf(0, summary)]])
  return rows
}

/** Sums up readings in memory, and stores each minute once it is over. A message itself causes no write. */
export class Recorder {
  readonly #runtime: Runtime
  readonly #activity: Activity
  readonly #saves = new Turns()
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

  take(device: Device, fields: JsonObject): void {
    const now = this.#runtime.clock.now()
    const current = this.#current
    const { devices } = current && now >= current.start && now < current.start + MINUTE ? current : this.#open(now)
    let summaries = devices.get(device.uid)
    if (!summaries) {
      summaries = new Map()
      devices.set(device.uid, summaries)
    }
    this.#add(device, summaries, fields, '')
  }

  unsaved(uid: string): Piece[] {
    return this.#unsaved.flatMap(({ start, writer, devices }) => {
      const fields = devices.get(uid)
      return fields ? [{ key: minuteKey(uid, start, writer), start, rows: rowsOf(fields) }] : []
    })
  }

  forget(uid: string): void {
    for (const { devices } of this.#unsaved) devices.delete(uid)
    this.#names.delete(uid)
  }

  #add(device: Device, summaries: Map<string, Summary>, fields: JsonObject, prefix: string): void {
    for (const key in fields) {
      const given = fields[key]
      const value = typeof given === 'boolean' ? Number(given) : given
      if (typeof value !== 'number') {
        if (isObject(value)) this.#add(device, summaries, value, `${prefix}${key}.`)
        continue
      }
      const name = prefix + key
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
  }

  #admits({ uid, name: id }: Device, field: string): boolean {
    const names = this.#names.get(uid) ?? new Set()
    if (names.has(field)) return true
    if (names.size < MAX_FIELDS && field.length <= MAX_NAME_LENGTH) {
      this.#names.set(uid, names.add(field))
      return true
    }
    if (this.#warned.has(uid)) return false
    this.#warned.add(uid)
    const message = `History leaves out some fields: it keeps ${MAX_FIELDS} for a device, with names of up to ${MAX_NAME_LENGTH} characters`
    this.#runtime.drops.record('history_fields', { device: id }, message)
    this.#activity.report(id, 'too_many_fields', message)
    return false
  }

  #open(now: number): Minute {
    const { clock, ids, drops } = this.#runtime
    void this.#close()
    if (this.#day !== Math.floor(now / DAY)) this.#names.clear()
    this.#day = Math.floor(now / DAY)
    this.#warned.clear()
    this.#current = { start: Math.floor(now / MINUTE) * MINUTE, writer: ids.next(), devices: new Map() }
    this.#cancelTimer = clock.after(this.#current.start + MINUTE - now, () => void this.#close())
    if (this.#unsaved.push(this.#current) > MAX_UNSAVED_MINUTES) {
      this.#unsaved.shift()
      drops.record('history_dropped', {}, 'Dropped a minute of telemetry history, which could not be stored')
    }
    return this.#current
  }

  #close(): Promise<void> {
    this.#cancelTimer?.()
    this.#current = undefined
    return this.#save()
  }

  /** What fails stays, for the next time. The store reports the outage. */
  #save(): Promise<void> {
    const saveAll = async (): Promise<void> => {
      for (let [oldest] = this.#unsaved; oldest && oldest !== this.#current; [oldest] = this.#unsaved) {
        await this.#saveMinute(oldest)
        if (this.#unsaved[0] === oldest) this.#unsaved.shift()
      }
    }
    return this.#saves.take('', saveAll).catch(() => {})
  }

  async #saveMinute({ start, writer, devices }: Minute): Promise<void> {
    const records = new Map<string, string>()
    let count = 0
    for (const [uid, fields] of devices) {
      if (fields.size === 0) continue
      const key = minuteKey(uid, start, writer)
      records.set(key, (records.get(key) ?? '') + lineOf(uid, rowsOf(fields)))
      if (++count % DEVICES_A_TURN === 0) await nextTurn()
    }
    await Promise.all(Array.from(records, ([key, text]) => this.#runtime.store.commit(new Change().put(key, text))))
  }
}
