import type { Device, Principals } from '../../access/principals.js'
import { filterOf } from '../../access/telemetry-topics.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { TopicTree } from '../../common/topic-tree.js'
import { matches } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import { correlatedId } from '../commands/properties.js'
import type { Activity } from '../devices/activity.js'
import type { DeviceState } from '../devices/device-state.js'
import { type Dialect, deviceIdIn } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { Clashes } from './clashes.js'
import { readPayload, startOf } from './payloads.js'
import { type Reading, readingsIn, type Setting, type Source, sourceOf } from './readings.js'

const DONE = Promise.resolve()

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  activity: Activity
  state: DeviceState
  zone: string
}

interface Reporter {
  device: Device
  /** By their names in `state`. */
  fieldsIn(sent: JsonObject): JsonObject
}

/** Takes the messages on dialects' telemetry topics and on devices' `telemetryTopics`, whoever publishes them. */
export class TelemetryIntake {
  /** Whether a message counts for a described device. Those that act on its reports set this. */
  admits = (_device: Device, _request: Request): boolean => true
  /** The described device whose own topic this is, and what it makes of an object there. They set this too. */
  reporterOf = (_topic: string): Reporter | undefined => undefined
  readonly #parts: Parts
  readonly #clashes: Clashes
  /** By device id: what ends the watching of its topics. */
  readonly #releases = new Map<string, (() => void)[]>()
  /** The devices that have a `timeField`, by their topics. */
  readonly #timed = new TopicTree<string, true>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#clashes = new Clashes(parts)
  }

  async start(): Promise<void> {
    const { broker, dialects, principals } = this.#parts
    await this.#clashes.start()
    dialects.each((dialect) => {
      const filter = dialect.telemetryFilter
      if (filter) broker.intercept(filter, (request) => this.#takeOwn(dialect, filter, request))
    })
    for (const row of principals.all()) if (row.kind === 'device') this.#watch(row.name)
    principals.changed.listen((row, old) => this.#watch((row ?? old)?.name ?? ''))
  }

  /** What a message holds for a device that files readings under their own times, if it is for one. */
  timedReadings(topic: string, body: Json): (Reporter & { readings: Reading[] }) | undefined {
    const { principals, dialects } = this.#parts
    const [id = dialects.deviceIdIn(topic)] = this.#timed.keysMatching(topic)
    const named = id === undefined ? undefined : principals.device(id)
    const source = named?.timeField ? sourceOf(named, topic, this.#ownFilter(named, topic)) : undefined
    const reporter = named && source ? { device: named, fieldsIn: (sent: JsonObject) => sent } : this.reporterOf(topic)
    const timeField = reporter?.device.timeField
    if (!timeField || (source && isObject(body) && isAnswer(dialects.of(reporter.device), topic, body, undefined)))
      return undefined
    const setting = this.#setting(() => {})
    return { ...reporter, readings: readingsIn(body, source ?? { topic, filter: topic }, timeField, setting) }
  }

  /** The readings in an object or a list that a device's description has yet to make sense of. */
  split(device: Device, topic: string, body: Json): Reading[] {
    const setting = this.#setting((code, cause) => this.#report(device.name, topic, code, cause))
    return readingsIn(body, { topic, filter: topic }, device.timeField ?? undefined, setting)
  }

  /** One interceptor serves all of a device's filters, so a message that matches several counts once. */
  #watch(id: string): void {
    const { broker, principals } = this.#parts
    for (const release of this.#releases.get(id) ?? []) release()
    this.#releases.delete(id)
    const device = principals.device(id)
    if (!device?.telemetryTopics?.length) return
    const take = (request: Request): Promise<void> =>
      this.#ownFilter(device, request.topic) ? DONE : this.#take(device, request, undefined)
    const watch = (filter: string): (() => void)[] => {
      if (device.timeField) this.#timed.set(filter, id, true)
      return [broker.intercept(filter, take), () => this.#timed.delete(filter, id)]
    }
    this.#releases.set(id, [...new Set(device.telemetryTopics.map(filterOf))].flatMap(watch))
  }

  /** The filter of the device's own telemetry, if the topic is under it. */
  #ownFilter(device: Device, topic: string): string | undefined {
    const filter = this.#parts.dialects.of(device).telemetryFilter?.replace('+', device.name)
    return filter && matches(filter, topic) ? filter : undefined
  }

  #takeOwn(dialect: Dialect, filter: string, request: Request): Promise<void> {
    const id = deviceIdIn(request.topic, filter)
    const device = this.#parts.principals.device(id)
    return device?.dialect === dialect.name ? this.#take(device, request, filter.replace('+', id), dialect) : DONE
  }

  #take(device: Device, request: Request, ownFilter: string | undefined, dialect?: Dialect): Promise<void> {
    const { runtime, activity, state } = this.#parts
    const { topic, payload, sender, properties } = request
    const id = device.name
    if (device.described && !this.admits(device, request)) return DONE
    if (sender.name === id) activity.seen(id, request.isUnacknowledged === true)
    const report = (code: string, cause: string): void => this.#report(id, topic, code, cause)
    let body: Json
    try {
      body = readPayload(payload, runtime.limits)
    } catch (error) {
      if (!isRefusal(error)) throw error
      // Where answers come too, whoever reads those says so.
      if (sender.name !== id || !hasAnswers(dialect, topic))
        report('unreadable_reading', `Could not read a payload that starts ${startOf(payload)}. ${error.message}`)
      return DONE
    }
    if (dialect && isObject(body) && isAnswer(dialect, topic, body, correlatedId(properties))) return DONE
    if (typeof body === 'string' && hasAnswers(dialect, topic)) return DONE
    const source = sourceOf(device, topic, ownFilter) as Source
    const readings = readingsIn(body, source, device.timeField ?? undefined, this.#setting(report))
    // A control's value comes from its description, which knows what its words mean.
    for (const [name, { stateTopic }] of Object.entries(this.#parts.dialects.descriptionOf(device)?.controls ?? {}))
      for (const { fields, under } of stateTopic ? readings : []) if (under === undefined) delete fields[name]
    this.#clashes.check(device, topic, readings, ownFilter === topic || ownFilter === `${topic}/#`)
    return state.keep(device, readings, request)
  }

  #report(id: string, topic: string, code: string, cause: string): void {
    const where = `On ${quote(topic)}: `
    this.#parts.runtime.drops.record(code, { device: id }, where + cause)
    this.#parts.activity.report(id, code, where + cause, where)
  }

  #setting(report: Setting['report']): Setting {
    const { runtime, zone } = this.#parts
    return { now: runtime.clock.now(), zone, days: runtime.limits.telemetryDays, report }
  }
}

function hasAnswers(dialect: Dialect | undefined, topic: string): boolean {
  return dialect?.answerFilters.some((filter) => matches(filter, topic)) ?? false
}

/** A dialect may use one topic for both. */
function isAnswer(dialect: Dialect, topic: string, fields: JsonObject, correlated: string | undefined): boolean {
  try {
    return hasAnswers(dialect, topic) && dialect.decode(topic, fields, correlated) !== undefined
  } catch {
    return true
  }
}
