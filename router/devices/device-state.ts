import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { matches } from '../../common/topics.js'
import type { Runtime } from '../../persistence/runtime.js'
import { correlatedId } from '../commands/properties.js'
import { type Dialect, deviceIdIn } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { readLoosely } from '../requests.js'
import type { Shadows } from '../shadows/shadows.js'
import type { Activity } from './activity.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  shadows: Shadows
  activity: Activity
}

/** A device's `state`: its classic shadow's `reported`, overlaid with the latest value of each telemetry field. */
export class DeviceState {
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, dialects, shadows, activity } = this.#parts
    dialects.each((dialect) => {
      const filter = dialect.telemetryFilter
      if (filter) broker.intercept(filter, (request) => this.#takeTelemetry(dialect, filter, request))
    })
    shadows.updated.listen((thing, name) => name === undefined && this.changed.emit(thing))
    activity.telemetry.changed.listen((id) => this.changed.emit(id))
  }

  async of(id: string): Promise<JsonObject> {
    const { shadows, activity } = this.#parts
    return { ...(await shadows.reported(id)), ...activity.telemetry.get(id) }
  }

  async #takeTelemetry(
    dialect: Dialect,
    filter: string,
    { topic, payload, sender, properties }: Request,
  ): Promise<void> {
    const { runtime, principals, activity } = this.#parts
    const id = deviceIdIn(topic, filter)
    if (principals.device(id)?.dialect !== dialect.name) return
    if (sender.name === id) activity.seen(id)
    const fields = readLoosely(payload, runtime)
    if (!isObject(fields) || isAnswer(dialect, topic, fields, correlatedId(properties))) return
    const limit = runtime.limits.maxShadowBytes
    if (payload.length > limit) {
      const message = `Telemetry over ${limit} bytes is passed on, but not kept as state (SIGNALBOX_MAX_SHADOW_BYTES)`
      runtime.drops.record('telemetry_too_large', { device: id }, message)
      activity.report(id, 'too_large', message)
      return
    }
    const merged = { ...activity.telemetry.get(id), ...fields }
    // A device that keeps inventing field names would otherwise grow for ever.
    activity.telemetry.set(id, JSON.stringify(merged).length > limit ? fields : merged)
    await activity.telemetry.saved()
  }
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
