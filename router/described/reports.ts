import type { Scalar } from '../../access/description.js'
import type { Device } from '../../access/principals.js'
import type { Request } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import { isObject, isSameJson, type Json, type JsonObject, own } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import type { DeviceState } from '../devices/device-state.js'
import { refusalOf } from '../dialects/dialect.js'
import { readPayload, startOf } from '../readings/payloads.js'
import { CLOCK_SLACK_MS, type Reading } from '../readings/readings.js'
import type { TelemetryIntake } from '../readings/telemetry-intake.js'
import type { Availability } from './availability.js'
import { type Carriers, mayCarry } from './carriers.js'
import type { ControlReport } from './confirmations.js'
import { type Contents, contentsOf, readable } from './contents.js'
import type { DescribedCommands } from './described-commands.js'
import type { DescribedDevices } from './described-devices.js'
import type { Described, FirmwareAnswer, Incoming } from './firmware.js'
import type { Learning } from './learning.js'

interface Parts {
  runtime: Runtime
  described: DescribedDevices
  availability: Availability
  carriers: Carriers
  commands: DescribedCommands
  learning: Learning
  activity: Activity
  state: DeviceState
  intake: TelemetryIntake
}

type Work = Promise<unknown> | undefined

/** A number that stands alone may be text, such as "007". */
export function incomingOf(topic: string, payload: Buffer, { limits }: Runtime): Incoming & { text?: string } {
  const body = readPayload(payload, limits)
  return typeof body === 'number' ? { topic, body, text: payload.toString().trim() } : { topic, body }
}

export function silentValues(reports: ControlReport[]): [string, Scalar][] {
  return reports.flatMap(({ name, control, reported }) => (control.silentIfUnchanged ? [[name, reported]] : []))
}

/** Unless its description picks from a list by place, as with `0.state`. */
function isSplit({ device, controls, readings }: Described, body: Json): boolean {
  if (isObject(body)) return Boolean(device.timeField)
  if (!Array.isArray(body) || !body.some(isObject)) return false
  return ![...Object.values(controls), ...Object.values(readings)].some(({ field = '' }) => /^\d+(\.|$)/.test(field))
}

/** Acts on what described devices publish: whether they are there, their state, and what that proves of their commands. */
export class Reports {
  /** Fires when a device says on a new connection that it is online, whether or not it was before. */
  readonly greeted = new Signal<[Described]>()
  readonly #parts: Parts
  /** By device, the last report of firmware that repeats its values. */
  readonly #last = new Map<string, JsonObject>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { described, intake } = this.#parts
    intake.admits = (device, request) => this.#admits(device, request)
    intake.reporterOf = (topic) => {
      const found = described.reporterOf(topic)
      const fieldsIn = (body: JsonObject): JsonObject =>
        readable(() => contentsOf(found as Described, { topic, body }))?.fields ?? {}
      return found && { device: found.device, fieldsIn }
    }
    described.onReport = (request) => this.#hear(request)
    described.changed.listen((next, old) => next || this.#last.delete(old?.device.name ?? ''))
  }

  /** For a message on one of the `telemetryTopics` of any device: whether it counts. */
  #admits(device: Device, request: Request): boolean {
    const { described, availability, activity } = this.#parts
    const description = described.get(device.name)
    if (!description) return true
    if (!this.#isCarried(description, request)) return false
    activity.seen(device.name)
    availability.noteReport(description, [])
    return true
  }

  /** For an answer that comes on a topic which many devices share. */
  async takeAnswer(device: Described, { sender }: Request, answer: FirmwareAnswer): Promise<void> {
    if (!mayCarry(device, sender)) return
    const { activity, commands } = this.#parts
    // Its command may have ended already: unconfirmed, or by a report that was only a repeat.
    if (answer.error) activity.report(device.device.name, 'gateway_error', answer.error, answer.error.slice(0, 40))
    await commands.takeAnswer(device, answer)
  }

  async #hear(request: Request): Promise<void> {
    const { runtime, described } = this.#parts
    const { topic, payload } = request
    const ids = described.reporting.idsFor(topic)
    const devices = [...ids].flatMap((id) => described.get(id) ?? []).filter((each) => this.#isCarried(each, request))
    let message: Incoming
    try {
      message = incomingOf(topic, payload, runtime)
    } catch (error) {
      if (!isRefusal(error)) throw error
      for (const device of devices) this.#complain(device, topic, `${error.message}. It starts ${startOf(payload)}`)
      return
    }
    await Promise.all(devices.flatMap((device) => this.#take(device, message, request, ids.size === 1)))
  }

  #take(device: Described, message: Incoming, request: Request, isAlone: boolean): Work[] {
    const { peer, payload } = request
    const { availability, carriers, commands, activity, state } = this.#parts
    const id = device.device.name
    const word = this.#takeAvailability(device, message)
    const { readings, reports = [], answer, learned } = this.#readAll(device, message)
    const hasFields = readings.length > 0
    const isReport = hasFields || reports.length > 0 || answer !== undefined
    const isNewSpeaker = peer && (word || reports.length > 0) && carriers.noteSpeaker(id, peer)
    if (isNewSpeaker && word) this.greeted.emit(device)
    if (word === undefined ? isReport : word && isAlone) activity.seen(id)
    if (isReport) availability.noteReport(device, silentValues(reports))
    return [
      word === undefined ? undefined : availability.saved(),
      hasFields ? state.keep(device.device, readings, request) : undefined,
      learned && this.#parts.learning.take(device, learned),
      answer && commands.takeAnswer(device, answer),
      reports.length > 0
        ? commands.takeReports(device, this.#withRepeats(device, message.body, payload.length, reports))
        : undefined,
    ]
  }

  /** A list is read item by item. What a device has buffered tells how things were, and so confirms no command. */
  #readAll(device: Described, message: Incoming): Partial<Contents> & { readings: Reading[] } {
    const { runtime, intake } = this.#parts
    const { topic, body } = message
    const items = isSplit(device, body) ? intake.split(device.device, topic, body) : undefined
    const all = items
      ? items.map(({ fields, time }) => ({ ...this.#read(device, { topic, body: fields }), time }))
      : [{ ...this.#read(device, message), time: undefined }]
    const readings = all.flatMap(({ fields = {}, time }) => (Object.keys(fields).length > 0 ? { fields, time } : []))
    const newest = all.at(-1)
    const isCurrent = (newest?.time ?? Infinity) >= runtime.clock.now() - CLOCK_SLACK_MS
    return isCurrent ? { ...newest, readings } : { readings }
  }

  #read(device: Described, message: Incoming): Contents | undefined {
    try {
      const contents = contentsOf(device, message)
      for (const fault of contents.faults) this.#complain(device, message.topic, fault)
      return contents
    } catch (error) {
      return void this.#complain(device, message.topic, refusalOf(error).message)
    }
  }

  /** Returns whether it says that the device is there, if it is about that. */
  #takeAvailability(device: Described, { topic, body }: Incoming): boolean | undefined {
    const { runtime, availability } = this.#parts
    let word: boolean | undefined
    for (const entry of device.availability) {
      if (entry.topic !== topic) continue
      const isUp = availability.read(entry, body)
      if (isUp !== undefined) {
        availability.take(device, entry, isUp, runtime.clock.now())
        word = isUp === true
      } else if (entry.field === undefined || !isObject(body)) {
        this.#complain(device, topic, `${quote(body)} is neither ${quote(entry.online)} nor ${quote(entry.offline)}`)
      }
    }
    return word
  }

  #isCarried(device: Described, { sender }: Request): boolean {
    if (mayCarry(device, sender)) return true
    const { name, described } = device.device
    const message = `Ignored a message from ${sender.name}, since the device's carrier is ${described?.carrier}`
    this.#parts.activity.report(name, 'not_its_carrier', message)
    return false
  }

  #complain({ device }: Described, topic: string, cause: string): void {
    const start = `Could not read a message on ${quote(topic)}.`
    this.#parts.runtime.drops.record('unreadable_reply', { device: device.name }, `${start} ${cause}`)
    this.#parts.activity.report(device.name, 'unreadable_reply', `${start} ${cause}`, start)
  }

  /** A message in which something has changed is about that, and proves nothing of the values that it only repeats. */
  #withRepeats({ device, firmware }: Described, body: Json, bytes: number, reports: ControlReport[]): ControlReport[] {
    if (!firmware.repeatsValues || !isObject(body)) return reports
    const { volatile } = firmware.repeatsValues
    const last = this.#last.get(device.name)
    if (bytes <= this.#parts.runtime.limits.maxShadowBytes) this.#last.set(device.name, body)
    const isNew = (key: string): boolean => !isSameJson(own(last ?? {}, key), own(body, key))
    if (!last || !Object.keys(body).some((key) => !volatile.includes(key) && isNew(key))) return reports
    return reports.map((report) => ({ ...report, isRepeat: !isNew(report.control.field?.split('.')[0] ?? '') }))
  }
}
