import type { Device, Principals } from '../../access/principals.js'
import type { Request } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import { valueAt } from '../conditions.js'
import { fieldsOf, timeIn } from '../readings/latest.js'
import type { Reading } from '../readings/readings.js'
import { absentShadow, applyPatch } from '../shadows/document.js'
import type { Shadows } from '../shadows/shadows.js'
import type { TelemetryHistory } from '../telemetry/telemetry-history.js'
import type { Activity } from './activity.js'

interface Parts {
  runtime: Runtime
  principals: Principals
  shadows: Shadows
  activity: Activity
  telemetryHistory: TelemetryHistory
}

/** The message that had some readings. */
type Message = Partial<Pick<Request, 'payload' | 'isQuiet' | 'isUnacknowledged'>>

/** Something that a device has reported through this node. */
export interface Report {
  device: Device
  /** The keys of `state` that it touches. */
  names(): string[]
  /** What it has put in `state`, unless only the whole of that can tell. */
  read(): Promise<JsonObject> | JsonObject | undefined
  stored: Promise<void>
  /** Whether a reaction has published it. */
  isQuiet: boolean
}

/** A device's `state` at one moment. Where a field is left out, any counts. */
export interface Snapshot {
  fields: JsonObject
  has(field?: string): boolean
  timeOf(field?: string): number | undefined
}

/** A device's `state`: its classic shadow's `reported`, overlaid with the latest value of each telemetry field. */
export class DeviceState {
  readonly changed = new Signal<[string]>()
  /** The device's acknowledgment of telemetry waits for what this returns. */
  onReport: ((report: Report) => Promise<void> | undefined) | undefined
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { shadows, activity } = this.#parts
    shadows.updated.listen(({ thing, name }) => name === undefined && this.changed.emit(thing))
    activity.telemetry.changed.listen((id) => this.changed.emit(id))
    shadows.reportedTo.listen((thing, patch, isQuiet) => {
      const device = this.#parts.principals.device(thing)
      const read = async (): Promise<JsonObject> => {
        const telemetry = fieldsOf(await activity.telemetry.of(thing))
        const { reported = {} } = applyPatch(absentShadow(), { reported: patch }, 0).state
        return Object.fromEntries(Object.entries(reported).filter(([key]) => !Object.hasOwn(telemetry, key)))
      }
      const names = (): string[] => Object.keys(patch)
      if (device) void this.onReport?.({ device, names, read, stored: Promise.resolve(), isQuiet })
    })
  }

  /** With the telemetry that was kept before this call, and none that is kept after it. */
  async snapshot(id: string): Promise<Snapshot> {
    const { shadows, activity } = this.#parts
    const [latest, { state, stamps }] = await Promise.all([activity.telemetry.of(id), shadows.classic(id)])
    const fields = { ...state.reported, ...fieldsOf(latest) }
    return {
      fields,
      has: (field) => (field === undefined ? Object.keys(fields).length > 0 : valueAt(fields, field) !== undefined),
      timeOf(field) {
        if (field !== undefined && valueAt(fieldsOf(latest), field) !== undefined) return timeIn(latest, field)
        const stamp = newestIn(field === undefined ? stamps.reported : valueAt(stamps.reported, field)) * SECOND
        return Math.max(stamp, (field === undefined && timeIn(latest)) || 0) || undefined
      },
    }
  }

  async of(id: string): Promise<JsonObject> {
    const { shadows, activity } = this.#parts
    return { ...(await shadows.reported(id)), ...fieldsOf(await activity.telemetry.of(id)) }
  }

  /** Files readings, oldest first, in history and in `state`. */
  async keep(device: Device, readings: Reading[], message: Message = {}): Promise<void> {
    const { payload, isQuiet = false, isUnacknowledged } = message
    const { runtime, activity, telemetryHistory } = this.#parts
    const id = device.name
    if (readings.length === 0) return
    const backlog = telemetryHistory.take(device, readings)
    const limit = runtime.limits.maxShadowBytes
    if ((payload?.length ?? 0) > limit && (readings.length === 1 || isOver(limit, readings))) {
      const text = `Telemetry over ${limit} bytes is passed on, but not kept as state (SIGNALBOX_MAX_SHADOW_BYTES)`
      runtime.drops.record('telemetry_too_large', { device: id }, text)
      activity.report(id, 'too_large', text)
    } else {
      const update = { readings, arrivedAt: runtime.clock.now(), isTimed: Boolean(device.timeField), isUnacknowledged }
      const stored = activity.telemetry.add(id, update)
      const names = (): string[] => readings.flatMap(({ under, fields }) => under ?? Object.keys(fields))
      const judged = this.onReport?.({ device, names, read: () => loneFieldsOf(readings), stored, isQuiet })
      if (!isUnacknowledged || activity.telemetry.mayPileUp) await stored
      // A reaction that publishes this may be part of the judging of the reading before it.
      if (judged && !isQuiet) await judged
    }
    if (backlog) await backlog
  }
}

function loneFieldsOf(readings: Reading[]): JsonObject | undefined {
  const [{ fields, under, time }] = readings as [Reading]
  if (readings.length > 1 || time !== undefined) return undefined
  return under === undefined ? fields : { [under]: fields }
}

function newestIn(stamps: Json | undefined): number {
  if (!isObject(stamps)) return typeof stamps === 'number' ? stamps : 0
  return Object.values(stamps).reduce((newest: number, each) => Math.max(newest, newestIn(each)), 0)
}

/** A long list may come down to a few fields. */
function isOver(limit: number, readings: Reading[]): boolean {
  return JSON.stringify(Object.fromEntries(readings.flatMap(({ fields }) => Object.entries(fields)))).length > limit
}
