import { isObject, type JsonObject, own, setOwn } from '../../common/json.js'
import { nameOf, type Reading } from './readings.js'

const LONGEST_ESCAPE = 6
/** A field's punctuation, and a number of any size. */
const LONGEST_FRAME = 32

type Times = Record<string, number>

/** The latest value of each of a device's fields. Before format 3, their times were not kept. One time is that of all. */
export type Latest = JsonObject | [fields: JsonObject, times: Times | number]

function timesOf(latest: Latest | undefined): Times {
  const [fields, times] = Array.isArray(latest) ? latest : [{}, {}]
  return typeof times === 'number' ? Object.fromEntries(Object.keys(fields).map((key) => [key, times])) : times
}

export function fieldsOf(latest: Latest | undefined): JsonObject {
  return (Array.isArray(latest) ? latest[0] : latest) ?? {}
}

/** When a field, something within it or around it was last reported. With no field, any counts. */
export function timeIn(latest: Latest | undefined, field?: string): number | undefined {
  const isAbout = (name: string): boolean =>
    field === undefined || `${field}.`.startsWith(`${name}.`) || name.startsWith(`${field}.`)
  const times = Object.entries(timesOf(latest)).filter(([name]) => isAbout(name))
  return times.length > 0 ? times.reduce((newest, [, time]) => Math.max(newest, time), 0) : undefined
}

/** Whether there is a newer value than this reading's. */
export function isOutdated(latest: Latest | undefined, reading: Reading, key: string): boolean {
  return reading.time !== undefined && (own(timesOf(latest), nameOf(reading, key)) ?? 0) > reading.time
}

export interface Update {
  readings: Reading[]
  /** It is not known for what a broker had retained. */
  arrivedAt: number | undefined
  /** Whether the device has a `timeField`. Its clock may be a little ahead, and its times must not go back. */
  isTimed: boolean
  /** Whether the device is not told that it is stored. */
  isUnacknowledged?: boolean | undefined
}

/** A device that keeps inventing field names would grow for ever, so at the limit it starts afresh. */
export function withUpdate(earlier: Latest | undefined, update: Update, limit: number): Latest | undefined {
  const merged = replace(earlier, update) ?? merge(earlier, update)
  if (fits(fieldsOf(merged), limit)) return merged
  const afresh = merge(undefined, update)
  return fits(fieldsOf(afresh), limit) ? afresh : earlier
}

/** A few plain values are far below the limit, which shows without making their JSON. */
function fits(fields: JsonObject, limit: number): boolean {
  let most = 2
  for (const key in fields) {
    const value = fields[key]
    const text = typeof value === 'string' ? value.length : typeof value === 'object' ? Infinity : 0
    most += (key.length + text) * LONGEST_ESCAPE + LONGEST_FRAME
  }
  return most <= limit || JSON.stringify(fields).length <= limit
}

/** Most devices send all their fields each time. */
function replace(earlier: Latest | undefined, { readings, arrivedAt, isTimed }: Update): Latest | undefined {
  const [reading] = readings
  if (!reading || readings.length > 1 || isTimed || !arrivedAt) return undefined
  if (reading.under !== undefined || reading.time !== undefined) return undefined
  for (const key in fieldsOf(earlier)) if (!Object.hasOwn(reading.fields, key)) return undefined
  return [reading.fields, arrivedAt]
}

function merge(earlier: Latest | undefined, { readings, arrivedAt, isTimed }: Update): Latest {
  const fields = { ...fieldsOf(earlier) }
  const times = { ...timesOf(earlier) }
  const latest: Latest = [fields, times]
  const copied = new Set<string>()
  const groupOf = (name: string): JsonObject => {
    const group = own(fields, name)
    if (!copied.has(name) || !isObject(group)) setOwn(fields, name, isObject(group) ? { ...group } : {})
    copied.add(name)
    return own(fields, name) as JsonObject
  }
  for (const reading of readings) {
    const target = reading.under === undefined ? fields : groupOf(reading.under)
    for (const [key, value] of Object.entries(reading.fields)) {
      if (isOutdated(latest, reading, key)) continue
      setOwn(target, key, value)
      const name = nameOf(reading, key)
      const known = isTimed ? (own(times, name) ?? 0) : 0
      const time = reading.time ?? (arrivedAt && Math.max(arrivedAt, known))
      if (time !== undefined) setOwn(times, name, time)
    }
  }
  return latest
}
