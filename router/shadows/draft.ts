import type { JsonObject } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import { applyPatch, type Shadow } from './document.js'

/** A shadow that the router itself rewrites, in a commit of which the shadow is only a part. */
export class ShadowDraft {
  shadow: Shadow
  readonly #save: (change: Change, shadow: Shadow) => void
  readonly #original: Shadow

  constructor(shadow: Shadow, save: (change: Change, shadow: Shadow) => void) {
    this.shadow = shadow
    this.#original = shadow
    this.#save = save
  }

  /** One new version, with this desired state and no other, and nothing reported. */
  replace(desired: JsonObject, timestamp: number): void {
    this.shadow = applyPatch({ ...this.shadow, state: {}, stamps: {} }, { desired }, timestamp)
  }

  clearDesired(timestamp: number): void {
    this.shadow = applyPatch(this.shadow, { desired: null }, timestamp)
  }

  /** The commit fails with a version conflict if the shadow has changed since it was read. */
  save(change: Change): void {
    if (this.shadow !== this.#original) this.#save(change, this.shadow)
  }
}
