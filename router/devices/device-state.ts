import type { Device } from '../../access/principals.js'
import type { JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import { fieldsOf } from '../readings/latest.js'
import type { Reading } from '../readings/readings.js'
import type { Shadows } from '../shadows/shadows.js'
import type { TelemetryHistory } from '../telemetry/telemetry-history.js'
import type { Activity } from './activity.js'

interface Parts {
  runtime: Runtime
  shadows: Shadows
  activity: Activity
  telemetryHistory: TelemetryHistory
}

/** A device's `state`: its classic shadow's `reported`, overlaid with the latest value of each telemetry field. */
export class DeviceState {
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { shadows, activity } = this.#parts
    shadows.updated.listen(({ thing, name }) => name === undefined && this.changed.emit(thing))
    activity.telemetry.changed.listen((id) => this.changed.emit(id))
  }

  async of(id: string): Promise<JsonObject> {
    const { shadows, activity } = this.#parts
    return { ...(await shadows.reported(id)), ...fieldsOf(await activity.telemetry.of(id)) }
  }

  /** Files readings, oldest first, in history and in `state`. `bytes` is the size of the message that had them. */
  async keep(device: Device, readings: Reading[], bytes = 0): Promise<void> {
    const { runtime, activity, telemetryHistory } = this.#parts
    const id = device.name
    if (readings.length === 0) return
    const backlog = telemetryHistory.take(device, readings)
    const limit = runtime.limits.maxShadowBytes
    if (bytes > limit && (readings.length === 1 || isOver(limit, readings))) {
      const message = `Telemetry over ${limit} bytes is passed on, but not kept as state (SIGNALBOX_MAX_SHADOW_BYTES)`
      runtime.drops.record('telemetry_too_large', { device: id }, message)
      activity.report(id, 'too_large', message)
    } else {
      await activity.telemetry.add(id, { readings, arrivedAt: device.timeField ? runtime.clock.now() : undefined })
    }
    if (backlog) await backlog
  }
}

/** A long list may come down to a few fields. */
function isOver(limit: number, readings: Reading[]): boolean {
  return JSON.stringify(Object.fromEntries(readings.flatMap(({ fields }) => Object.entries(fields)))).length > limit
}
