import type { Scalar } from '../../access/description.js'
import { type Json, type JsonObject, setOwn } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { ControlReport } from './confirmations.js'
import { controlOf } from './descriptions.js'
import type { Described, Incoming, Meaning } from './firmware.js'
import { isBetweenValues, isScalar, pick, readingOf, shownOf } from './values.js'

/** What one message says of one device. */
export interface Contents extends Pick<Meaning, 'answer' | 'learned'> {
  reports: ControlReport[]
  /** For its state and history. */
  fields: JsonObject
  /** What could not be read, in words. */
  faults: string[]
}

/** `text` is the payload as it came, if it is a bare value. */
export function contentsOf(device: Described, message: Incoming & { text?: string }): Contents {
  const { report, fields: given, answer, learned } = device.firmware.read?.(message, device) ?? {}
  const contents: Contents = { reports: [], fields: { ...given }, faults: [], answer, learned }
  const valueOn = (topic: string | undefined, field: string | undefined, isRaw: boolean): Json | undefined => {
    if (report && topic === report.topic) return pick(report, field)
    return topic === message.topic ? pick(isRaw ? message : { body: message.body }, field) : undefined
  }
  for (const [name, reading] of Object.entries(device.readings)) {
    const found = valueOn(reading.topic, reading.field, false)
    const value = found === undefined ? undefined : readingOf(reading, found)
    if (value !== undefined) setOwn(contents.fields, name, value)
  }
  for (const name of Object.keys({ ...device.controls, ...learned?.controls })) {
    const control = controlOf(device, name)
    const reported = control && valueOn(control.stateTopic, control.field, control.type === 'text')
    if (!control || reported === undefined) continue
    const shown: Scalar | undefined = isScalar(reported) ? shownOf(control, reported) : undefined
    if (isScalar(reported)) contents.reports.push({ name, control, reported })
    if (shown !== undefined) setOwn(contents.fields, name, shown)
    else delete contents.fields[name]
    if (shown === undefined && !(isScalar(reported) && isBetweenValues(control, reported)))
      contents.faults.push(
        `The ${control.type} ${quote(name)} reported ${quote(reported)}, which is none of its values`,
      )
  }
  return contents
}

/** For a second look at a message, or at a stored one. It is when one comes that its faults are reported. */
export function readable<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
