import type { Device, Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { matches } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import { correlatedId } from '../commands/properties.js'
import { type Dialect, deviceIdIn } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { readLoosely } from '../requests.js'
import type { Shadows } from '../shadows/shadows.js'
import type { TelemetryHistory } from '../telemetry/telemetry-history.js'
import type { Activity } from './activity.js'

const DONE = Promise.resolve()

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  shadows: Shadows
  activity: Activity
  telemetryHistory: TelemetryHistory
}

/** A device's `state`: its classic shadow's `reported`, overlaid with the latest value of each telemetry field. */
export class DeviceState {
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts
  /** By device id: what ends the intercepting of its `telemetryTopics`. */
  readonly #releases = new Map<string, (() => void)[]>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, dialects, principals, shadows, activity } = this.#parts
    dialects.each((dialect) => {
      const filter = dialect.telemetryFilter
      if (filter) broker.intercept(filter, (request) => this.#takeTelemetry(dialect, filter, request))
    })
    for (const row of principals.all()) if (row.kind === 'device') this.#watchTopics(row.name)
    principals.changed.listen((row, old) => this.#watchTopics((row ?? old)?.name ?? ''))
    shadows.updated.listen(({ thing, name }) => name === undefined && this.changed.emit(thing))
    activity.telemetry.changed.listen((id) => this.changed.emit(id))
  }

  async of(id: string): Promise<JsonObject> {
    const { shadows, activity } = this.#parts
    return { ...(await shadows.reported(id)), ...(await activity.telemetry.of(id)) }
  }

  /** One interceptor serves all of a device's filters, so a message that matches several counts once. */
  #watchTopics(id: string): void {
    const { broker, principals } = this.#parts
    for (const release of this.#releases.get(id) ?? []) release()
    this.#releases.delete(id)
    const device = principals.device(id)
    if (!device?.telemetryTopics?.length) return
    const take = (request: Request): Promise<void> => this.#takeFurther(device, request)
    this.#releases.set(
      id,
      device.telemetryTopics.map((filter) => broker.intercept(filter, take)),
    )
  }

  async #takeFurther(device: Device, request: Request): Promise<void> {
    const { runtime, dialects, activity } = this.#parts
    const { topic, payload, sender } = request
    const own = dialects.of(device).telemetryFilter
    if (own && matches(own, topic) && deviceIdIn(topic, own) === device.name) return
    if (sender.name === device.name) activity.seen(device.name)
    const body = readLoosely(payload, runtime)
    const filter = device.telemetryTopics?.find((each) => matches(each, topic)) ?? topic
    const fields = isObject(body) ? body : bareReading(body, topic, filter)
    if (fields) await this.#keep(device, fields, payload)
  }

  #takeTelemetry(dialect: Dialect, filter: string, { topic, payload, sender, properties }: Request): Promise<void> {
    const { runtime, principals, activity, telemetryHistory } = this.#parts
    const id = deviceIdIn(topic, filter)
    const device = principals.device(id)
    if (device?.dialect !== dialect.name) return DONE
    if (sender.name === id) activity.seen(id)
    const body = readLoosely(payload, runtime)
    if (isObject(body))
      return isAnswer(dialect, topic, body, correlatedId(properties)) ? DONE : this.#keep(device, body, payload)
    const reading = bareReading(body, topic, filter.replace('+', id))
    if (reading) telemetryHistory.take(device, reading)
    return DONE
  }

  async #keep(device: Device, fields: JsonObject, payload: Buffer): Promise<void> {
    const { runtime, activity, telemetryHistory } = this.#parts
    const id = device.name
    telemetryHistory.take(device, fields)
    const limit = runtime.limits.maxShadowBytes
    if (payload.length > limit) {
      const message = `Telemetry over ${limit} bytes is passed on, but not kept as state (SIGNALBOX_MAX_SHADOW_BYTES)`
      runtime.drops.record('telemetry_too_large', { device: id }, message)
      activity.report(id, 'too_large', message)
      return
    }
    await activity.telemetry.add(id, fields)
  }
}

/** A number or boolean by itself is named by its topic, from the filter's first wildcard on, or else by the last level. */
function bareReading(value: Json, topic: string, filter: string): JsonObject | undefined {
  if (typeof value !== 'number' && typeof value !== 'boolean') return undefined
  const wildcard = filter.search(/[+#]/)
  return { [(wildcard !== -1 && topic.slice(wildcard)) || topic.slice(topic.lastIndexOf('/') + 1) || 'value']: value }
}

/** A dialect may use one topic for both. */
function isAnswer(dialect: Dialect, topic: string, fields: JsonObject, correlated: string | undefined): boolean {
  try {
    return (
      dialect.answerFilters.some((filter) => matches(filter, topic)) &&
      dialect.decode(topic, fields, correlated) !== undefined
    )
  } catch {
    return true
  }
}
