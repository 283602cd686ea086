import type { Device } from '../../access/principals.js'
import { filterOf } from '../../access/telemetry-topics.js'
import { DAY, MINUTE } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import { isObject, type Json, type JsonObject, own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { isoTime, readTime } from '../../common/time.js'
import { matches } from '../../common/topics.js'
import { valueAt } from '../conditions.js'

/** Clocks differ by this much without being wrong. */
export const CLOCK_SLACK_MS = MINUTE

/** Some fields that a device has reported together. */
export interface Reading {
  fields: JsonObject
  /** They are merged into the object of this name. */
  under?: string | undefined
  /** The device's own. Without one, it is as new as its arrival. */
  time?: number | undefined
}

/** How a topic's messages count for one device. */
export interface Source {
  topic: string
  filter: string
  as?: string | undefined
}

export interface Setting {
  now: number
  /** For times that name none. */
  zone: string
  /** How long history is kept. With 0, no reading is too old. */
  days: number
  /** Told of each kind of reading that is left out. */
  report(code: string, cause: string): void
}

/** An entry with a name decides, then the dialect's own filter, and then the first other that matches. */
export function sourceOf({ telemetryTopics = [] }: Device, topic: string, ownFilter?: string): Source | undefined {
  let filter = ownFilter
  for (const entry of telemetryTopics) {
    if (!matches(filterOf(entry), topic)) continue
    if (typeof entry !== 'string') return { topic, filter: entry.topic, as: entry.as }
    filter ??= entry
  }
  return filter === undefined ? undefined : { topic, filter }
}

/** The readings in a message, oldest first: an object, a list of them, or a bare value. */
export function readingsIn(body: Json, source: Source, timeField: string | undefined, setting: Setting): Reading[] {
  const under = source.as
  if (isObject(body) && timeField === undefined) return [{ fields: body, under }]
  const list = isObject(body) ? [body] : Array.isArray(body) && body.some(isObject) ? body : undefined
  if (!list) return body === null || (Array.isArray(body) && body.length === 0) ? [] : [bareReading(body, source)]

  const faults = new Map<string, { cause: string; count: number }>()
  const note = (code: string, cause: string): undefined => {
    const fault = faults.get(code) ?? { cause, count: 0 }
    faults.set(code, fault)
    fault.count++
  }
  const read = (item: Json): Reading | undefined => {
    if (!isObject(item))
      return note('unreadable_reading', `A list of readings holds ${quote(item)}, which is no object`)
    if (timeField === undefined) return { fields: item, under }
    const written = valueAt(item, timeField) ?? null
    if (written === null) {
      if (list.length > 1) note('no_time', `A reading in a list has no ${quote(timeField)}, and so counts as new`)
      return { fields: withoutTime(item, timeField), under }
    }
    const time = timeOf(written, timeField, setting)
    if (typeof time === 'string') return note('bad_time', `A reading is left out. ${time}`)
    return { fields: withoutTime(item, timeField), under, time }
  }
  const readings = list.flatMap((item) => read(item) ?? [])
  for (const [code, { cause, count }] of faults)
    setting.report(code, count > 1 ? `${cause}. The same goes for ${count - 1} more` : cause)
  return readings.sort((a, b) => (a.time ?? Number.MAX_VALUE) - (b.time ?? Number.MAX_VALUE))
}

/** The name under which a reading's field is in `state`. */
export function nameOf({ under }: Reading, key: string): string {
  return under === undefined ? key : `${under}.${key}`
}

/** It is named by its topic, from the filter's first wildcard on. With no wildcard it is `as`, or else the last level. */
function bareReading(value: Json, { topic, filter, as }: Source): Reading {
  const wildcard = filter.search(/[+#]/)
  if (wildcard === -1 && as !== undefined) return { fields: { [as]: value } }
  const name = (wildcard !== -1 && topic.slice(wildcard)) || topic.slice(topic.lastIndexOf('/') + 1) || 'value'
  return { fields: { [name]: value }, under: as }
}

/** The time, or why it will not do. */
function timeOf(written: Json, timeField: string, { now, zone, days }: Setting): number | string {
  let time: number
  try {
    time = readTime(written, zone, `Its ${quote(timeField)}`)
  } catch (error) {
    return messageOf(error)
  }
  const its = `Its time, ${isoTime(time)},`
  if (time > now + CLOCK_SLACK_MS) return `${its} is in the future. Check the device's clock and time zone`
  if (days > 0 && time < now - days * DAY)
    return `${its} is older than the ${days} days for which history is kept (SIGNALBOX_TELEMETRY_DAYS)`
  return time
}

/** The time is no reading itself, and `{ts, values: {…}}` only wraps some. */
function withoutTime(item: JsonObject, timeField: string): JsonObject {
  const { values, ...rest } = without(item, timeField)
  return values === undefined ? rest : { ...rest, ...(isObject(values) ? values : { values }) }
}

function without(object: JsonObject, path: string): JsonObject {
  const { [path]: _gone, ...rest } = object
  const key = Object.keys(rest).find((each) => path.startsWith(`${each}.`))
  const child = key === undefined ? undefined : own(rest, key)
  return key !== undefined && isObject(child) ? { ...rest, [key]: without(child, path.slice(key.length + 1)) } : rest
}
