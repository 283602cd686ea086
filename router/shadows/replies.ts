import type { Json } from '../../common/json.js'
import { deltaOf, metadataOf, type Shadow, type StatePatch } from './document.js'

/** What every reply ends with. */
export interface Occasion {
  /** Epoch seconds. */
  timestamp: number
  clientToken: string | undefined
}

export function getAccepted({ state, stamps, version }: Shadow, occasion: Occasion): object {
  return { state: { ...state, delta: deltaOf(state) }, metadata: metadataOf(state, stamps), version, ...occasion }
}

export function updateAccepted(patch: StatePatch, { version }: Shadow, occasion: Occasion): object {
  return { state: patch, metadata: metadataOf(patch, occasion.timestamp), version, ...occasion }
}

/** `undefined` if all that is desired is reported. */
export function updateDelta({ state, stamps, version }: Shadow, occasion: Occasion): object | undefined {
  const delta = deltaOf(state)
  return delta && { state: delta, metadata: metadataOf(delta, stamps.desired as Json), version, ...occasion }
}

export function updateDocuments(previous: Shadow, current: Shadow, occasion: Occasion): object {
  return { previous: previous.exists ? snapshot(previous) : null, current: snapshot(current), ...occasion }
}

export function deleteAccepted({ version }: Shadow, occasion: Occasion): object {
  return { version, ...occasion }
}

function snapshot({ state, stamps, version }: Shadow): object {
  return { state, metadata: metadataOf(state, stamps), version }
}
