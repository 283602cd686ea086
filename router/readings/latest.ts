import { isObject, type JsonObject, own, setOwn } from '../../common/json.js'
import { nameOf, type Reading } from './readings.js'

type Times = Record<string, number>

/** The latest value of each of a device's fields. Before format 3, their times were not kept. */
export type Latest = JsonObject | [fields: JsonObject, times: Times]

export function fieldsOf(latest: Latest | undefined): JsonObject {
  return (Array.isArray(latest) ? latest[0] : latest) ?? {}
}

/** When a field, something within it or around it was last reported. With no field, any counts. */
export function timeIn(latest: Latest | undefined, field?: string): number | undefined {
  const isAbout = (name: string): boolean =>
    field === undefined || `${field}.`.startsWith(`${name}.`) || name.startsWith(`${field}.`)
  const times = Object.entries(Array.isArray(latest) ? latest[1] : {}).filter(([name]) => isAbout(name))
  return times.length > 0 ? times.reduce((newest, [, time]) => Math.max(newest, time), 0) : undefined
}

/** Whether there is a newer value than this reading's. */
export function isOutdated(latest: Latest | undefined, reading: Reading, key: string): boolean {
  return Array.isArray(latest) && (own(latest[1], nameOf(reading, key)) ?? 0) > (reading.time ?? Infinity)
}

export interface Update {
  readings: Reading[]
  /** It is not known for what a broker had retained. */
  arrivedAt: number | undefined
  /** Whether the device has a `timeField`. Its clock may be a little ahead, and its times must not go back. */
  isTimed: boolean
}

/** A device that keeps inventing field names would grow for ever, so at the limit it starts afresh. */
export function withUpdate(earlier: Latest | undefined, update: Update, limit: number): Latest | undefined {
  const merged = merge(earlier, update)
  if (JSON.stringify(fieldsOf(merged)).length <= limit) return merged
  const afresh = merge(undefined, update)
  return JSON.stringify(fieldsOf(afresh)).length <= limit ? afresh : earlier
}

function merge(earlier: Latest | undefined, { readings, arrivedAt, isTimed }: Update): Latest {
  const fields = { ...fieldsOf(earlier) }
  const times: Times = Array.isArray(earlier) ? { ...earlier[1] } : {}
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
