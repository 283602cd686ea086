import type { Device, Principals } from '../../access/principals.js'
import { MINUTE } from '../../common/clock.js'
import { isSameJson, type Json, own, setOwn } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import { loadDeviceValues } from '../devices/device-values.js'
import { nameOf, type Reading } from './readings.js'

const MAX_FIELDS = 200
const MAX_NAME_LENGTH = 200
const FIELDS_NAMED = 5

interface Parts {
  runtime: Runtime
  principals: Principals
  activity: Activity
}

/** Firmware puts the time into all that it sends. */
function isTime(value: Json | undefined): boolean {
  return typeof value === 'string' && /^\d{4}-\d\d-\d\d[T ]\d/.test(value)
}

/** Notices two topics that give one device the same field, whose values would be mixed. */
export class Clashes {
  readonly #parts: Parts
  /** For each device, the topic that each field last came on. It is written only when that changes. */
  readonly #topics: LatestValues<Record<string, string>>
  /** A device with a clash has it in every message, which must not cost two more writes each. */
  readonly #reportedAt = new Map<string, number>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#topics = new LatestValues(parts.runtime, 'field-topics')
  }

  async start(): Promise<void> {
    const { principals } = this.#parts
    await loadDeviceValues(this.#topics, principals)
    principals.changed.listen((row, old) => {
      if (old) this.#reportedAt.delete(old.name)
      if (row?.kind !== 'device' || old?.kind !== 'device' || !this.#topics.get(row.name)) return
      if (!isSameJson([row.dialect, row.telemetryTopics], [old.dialect, old.telemetryTopics]))
        this.#topics.set(row.name, undefined)
    })
  }

  /** Most devices only ever use their dialect's `plain` topic, and nothing is noted for those. */
  check({ name: id, telemetryTopics }: Device, topic: string, readings: Reading[], isPlain: boolean): void {
    const { clock } = this.#parts.runtime
    const reportedAt = this.#reportedAt.get(id)
    if (reportedAt !== undefined && Math.abs(clock.now() - reportedAt) < MINUTE) return
    const known = this.#topics.get(id)
    if (isPlain && !known && !telemetryTopics?.length) return
    let next: Record<string, string> | undefined
    let count = 0
    const clashes = new Map<string, string[]>()
    for (const reading of readings) {
      for (const key in reading.fields) {
        const name = nameOf(reading, key)
        const other = own(next ?? known ?? {}, name)
        if (other === topic || name.length > MAX_NAME_LENGTH || isTime(reading.fields[key])) continue
        count ||= Object.keys(known ?? {}).length
        if (other !== undefined) clashes.set(other, [...(clashes.get(other) ?? []), name])
        else if (count++ >= MAX_FIELDS) continue
        next ??= { ...known }
        setOwn(next, name, topic)
      }
    }
    if (next) this.#topics.set(id, next, true)
    if (clashes.size > 0) this.#reportedAt.set(id, clock.now())
    for (const [other, fields] of clashes) this.#report(id, [topic, other].sort(), fields)
  }

  #report(id: string, topics: string[], fields: string[]): void {
    const both = `The topics ${topics.map(quote).join(' and ')} both give`
    const more = fields.length > FIELDS_NAMED ? ` and ${fields.length - FIELDS_NAMED} more` : ''
    const named = fields.slice(0, FIELDS_NAMED).map(quote).join(', ') + more
    const fix = 'To keep them apart, list each in "telemetryTopics" as {"topic", "as"}, with a name of its own'
    this.#parts.activity.report(id, 'field_clash', `${both} ${named}, so their values are mixed. ${fix}`, both)
  }
}
