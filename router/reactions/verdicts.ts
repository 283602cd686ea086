import { isObject, type Json } from '../../common/json.js'
import { evaluate, type PayloadCondition } from '../conditions.js'
import type { Activity } from '../devices/activity.js'
import { isOutdated } from '../readings/latest.js'
import type { TelemetryIntake } from '../readings/telemetry-intake.js'

export interface Verdict {
  isTrue: boolean
  /** Asks whether the device has already reported something newer. */
  isOutdated: (() => Promise<boolean>) | undefined
}

/** What a message says of a condition, if anything. Of a list of readings, the newest that has the field counts. */
export function verdictOn(
  { intake, activity }: { intake: TelemetryIntake; activity: Activity },
  condition: PayloadCondition | undefined,
  topic: string,
  body: Json,
): Verdict | undefined {
  const test = (subject: Json): boolean | undefined => (condition ? evaluate(condition, subject) : true)
  if (condition && condition.field === undefined) {
    const isTrue = test(body)
    return isTrue === undefined ? undefined : { isTrue, isOutdated: undefined }
  }
  const items = Array.isArray(body) ? body : [body]
  const timed = items.some(isObject) ? intake.timedReadings(topic, body) : undefined
  const found = timed?.readings.findLast(({ fields }) => test(fields) !== undefined)
  const isTrue = found ? test(found.fields) : (test(body) ?? items.map(test).findLast((each) => each !== undefined))
  if (isTrue === undefined) return undefined
  if (!timed) return { isTrue, isOutdated: undefined }
  const reading = found ?? timed.readings.at(-1)
  // With none, their times were at fault.
  if (!reading) return undefined
  const concerned = Object.entries(reading.fields).filter(
    ([key, value]) => !found || test({ [key]: value }) !== undefined,
  )
  return {
    isTrue,
    async isOutdated() {
      const latest = await activity.telemetry.of(timed.device.name)
      const names = Object.keys(timed.fieldsIn(Object.fromEntries(concerned)))
      return names.length > 0 && names.every((name) => isOutdated(latest, reading, name))
    },
  }
}
