import type { Principals } from '../../access/principals.js'
import type { Signal } from '../../common/signal.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Latest, type Update, withUpdate } from '../readings/latest.js'
import { loadDeviceValues } from './device-values.js'

export const TELEMETRY = 'telemetry'

/** The latest value of each telemetry field, by device. It goes with the device. */
export interface LatestTelemetry {
  readonly changed: Signal<[string]>
  /** Whether each update stays in memory until it is stored, so that its sender must wait for that. */
  readonly mayPileUp: boolean
  start(): Promise<void> | void
  /** With all that was added before this call, and nothing that is added after it. */
  of(id: string): Promise<Latest | undefined> | Latest | undefined
  /** Resolves once the fields are stored. In an outage a lone server keeps them for later, and a node rejects. */
  add(id: string, update: Update): Promise<void>
}

/** A lone server has all of it in memory. */
export function telemetryInMemory(runtime: Runtime, principals: Principals): LatestTelemetry {
  const values = new LatestValues<Latest>(runtime, TELEMETRY)
  return {
    changed: values.changed,
    mayPileUp: false,
    start: () => loadDeviceValues(values, principals),
    of: (id) => values.get(id),
    add(id, update) {
      values.set(id, withUpdate(values.get(id), update, runtime.limits.maxShadowBytes), update.isUnacknowledged)
      return values.saved()
    },
  }
}
