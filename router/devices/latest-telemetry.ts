import type { Principals } from '../../access/principals.js'
import type { JsonObject } from '../../common/json.js'
import type { Signal } from '../../common/signal.js'
import { Notes } from '../../persistence/notes.js'
import type { Runtime } from '../../persistence/runtime.js'
import { loadDeviceNotes } from './device-notes.js'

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
  const notes = new Notes<JsonObject>(runtime, TELEMETRY)
  return {
    changed: notes.changed,
    start: () => loadDeviceNotes(notes, principals),
    of: (id) => notes.get(id),
    add(id, fields) {
      notes.set(id, mergeWithin(runtime.limits.maxShadowBytes, notes.get(id), fields))
      return notes.saved()
    },
  }
}
