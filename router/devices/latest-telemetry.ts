import type { Principals } from '../../access/principals.js'
import type { JsonObject } from '../../common/json.js'
import type { Signal } from '../../common/signal.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { loadDeviceValues } from './device-values.js'

export const TELEMETRY = 'telemetry'

/** The latest value of each telemetry field, by device. It goes with the device. */
export interface LatestTelemetry {
  readonly changed: Signal<[string]>
  start(): Promise<void> | void
  of(id: string): Promise<JsonObject | undefined> | JsonObject | undefined
  /** Resolves once the fields are stored. In an outage a lone server keeps them for later, and a node rejects. */
  add(id: string, fields: JsonObject): Promise<void>
}

/** A device that keeps inventing field names would otherwise grow for ever. */
export function mergeWithin(limit: number, earlier: JsonObject | undefined, fields: JsonObject): JsonObject {
  const merged = { ...earlier, ...fields }
  return JSON.stringify(merged).length > limit ? fields : merged
}

/** A lone server has all of it in memory. */
export function telemetryInMemory(runtime: Runtime, principals: Principals): LatestTelemetry {
  const values = new LatestValues<JsonObject>(runtime, TELEMETRY)
  return {
    changed: values.changed,
    start: () => loadDeviceValues(values, principals),
    of: (id) => values.get(id),
    add(id, fields) {
      values.set(id, mergeWithin(runtime.limits.maxShadowBytes, values.get(id), fields))
      return values.saved()
    },
  }
}
