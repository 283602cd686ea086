import { isObject, type Json, type JsonObject, own, setOwn } from '../../common/json.js'

export const SECTIONS = ['desired', 'reported'] as const
type Section = (typeof SECTIONS)[number]

/** A section that is present has at least one key. */
export type ShadowState = { [Name in Section]?: JsonObject }
export type StatePatch = { [Name in Section]?: JsonObject | null } | null

/** Never changed in place: one version shares its untouched parts with the next. */
export interface Shadow {
  /** A deleted shadow stays on record, so that its versions go on from where they were. */
  exists: boolean
  version: number
  state: ShadowState
  /**
   * The state's shape, with the time of its last write in place of each value. AWS's metadata is made from this on
   * demand: it is far larger, and in it a key named `timestamp` looks like a time.
   */
  stamps: ShadowState
}

export function absentShadow(version = 0): Shadow {
  return { exists: false, version, state: {}, stamps: {} }
}

/** The next version of a shadow. `timestamp` is in epoch seconds. */
export function applyPatch(shadow: Shadow, patch: StatePatch, timestamp: number): Shadow {
  return {
    exists: true,
    version: shadow.version + 1,
    state: mergeSections(shadow.state, patch),
    stamps: mergeSections(shadow.stamps, patch, timestamp),
  }
}

function mergeSections(state: ShadowState, patch: StatePatch, stamp?: number): ShadowState {
  const merged: ShadowState = {}
  for (const name of SECTIONS) {
    const changes = patch === null ? null : patch[name]
    if (changes === null) continue
    const section = changes ? merge(state[name], changes, stamp) : state[name]
    if (section && !isEmpty(section)) merged[name] = section
  }
  return merged
}

/** With a `stamp`, that is written instead of each of the patch's values. */
function merge(target: Json | undefined, patch: JsonObject, stamp: number | undefined): JsonObject {
  const merged = isObject(target) ? { ...target } : {}
  for (const key of Object.keys(patch)) {
    const value = patch[key] as Json
    if (value === null) {
      delete merged[key]
    } else if (isObject(value)) {
      const old = own(merged, key)
      const child = merge(old, value, stamp)
      // Removing a key from an object that is not there must not create that object.
      if (old !== undefined || isEmpty(value) || !isEmpty(child)) setOwn(merged, key, child)
    } else {
      setOwn(merged, key, stamp ?? value)
    }
  }
  return merged
}

/** What is desired and not reported, if anything. */
export function deltaOf({ desired, reported }: ShadowState): JsonObject | undefined {
  return desired && reported ? difference(desired, reported) : desired
}

function difference(desired: JsonObject, reported: JsonObject): JsonObject | undefined {
  let delta: JsonObject | undefined
  for (const key of Object.keys(desired)) {
    const wanted = desired[key] as Json
    const actual = own(reported, key)
    if (isSame(wanted, actual)) continue
    const missing = isObject(wanted) && isObject(actual) ? difference(wanted, actual) : wanted
    if (missing === undefined) continue
    delta ??= {}
    setOwn(delta, key, missing)
  }
  return delta
}

// Not node:util's isDeepStrictEqual: that tells 0 from -0, which storing as JSON does not.
function isSame(a: Json | undefined, b: Json | undefined): boolean {
  if (Array.isArray(a)) return Array.isArray(b) && a.length === b.length && a.every((item, at) => isSame(item, b[at]))
  if (!isObject(a) || !isObject(b)) return a === b
  const keys = Object.keys(a)
  return keys.length === Object.keys(b).length && keys.every((key) => isSame(a[key], own(b, key)))
}

/** AWS's metadata for `value`. `stamps` has at least the value's keys, or is one time for all of them. */
export function metadataOf(value: Json, stamps: Json): Json {
  if (Array.isArray(value)) return value.map(() => ({ timestamp: stamps }))
  if (!isObject(value)) return { timestamp: stamps }
  const metadata: JsonObject = {}
  for (const key of Object.keys(value)) {
    setOwn(metadata, key, metadataOf(value[key] as Json, isObject(stamps) ? (stamps[key] as Json) : stamps))
  }
  return metadata
}

function isEmpty(object: JsonObject): boolean {
  for (const _ in object) return false
  return true
}
