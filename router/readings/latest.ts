import { isObject, type JsonObject, own, setOwn } from '../../common/json.js'
import { nameOf, type Reading } from './readings.js'

type Times = Record<string, number>

/** The latest value of each of a device's fields. Once it has sent a time of its own, each field's time is kept too. */
export type Latest = JsonObject | [fields: JsonObject, times: Times]

export function fieldsOf(latest: Latest | undefined): JsonObject {
  return (Array.isArray(latest) ? latest[0] : latest) ?? {}
}

/** Whether there is a newer value than this reading's. */
export function isOutdated(latest: Latest | undefined, reading: Reading, key: string): boolean {
  return Array.isArray(latest) && (own(latest[1], nameOf(reading, key)) ?? 0) > (reading.time ?? Infinity)
}

export interface Update {
  readings: Reading[]
  /** When they came, for a device that has a `timeField`. */
  arrivedAt?: number | undefined
}

/** A device that keeps inventing field names would grow for ever, so at the limit it starts afresh. */
export function withUpdate(earlier: Latest | undefined, update: Update, limit: number): Latest | undefined {
  const merged = merge(earlier, update)
  if (JSON.stringify(fieldsOf(merged)).length <= limit) return merged
  const afresh = merge(undefined, update)
  return JSON.stringify(fieldsOf(afresh)).length <= limit ? afresh : earlier
}

function merge(earlier: Latest | undefined, { readings, arrivedAt }: Update): Latest {
  const fields = { ...fieldsOf(earlier) }
  const isTimed = arrivedAt !== undefined || readings.some(({ time }) => time !== undefined)
  const times: Times | undefined = Array.isArray(earlier) ? { ...earlier[1] } : isTimed ? {} : undefined
  const latest: Latest = times ? [fields, times] : fields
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
      if (!times) continue
      const name = nameOf(reading, key)
      setOwn(times, name, reading.time ?? Math.max(arrivedAt ?? 0, own(times, name) ?? 0))
    }
  }
  return latest
}
