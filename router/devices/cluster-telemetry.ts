import type { Principals } from '../../access/principals.js'
import type { JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { Change, VersionConflict } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import { SaveBehind } from '../../persistence/save-behind.js'
import type { Versioned } from '../../persistence/store.js'
import { type LatestTelemetry, mergeWithin, TELEMETRY } from './latest-telemetry.js'

/** A node that streams for a device wins every race, so the other writes without a check in the end. */
const CHECKED_ATTEMPTS = 5

/** In a cluster the store alone has all telemetry, so a node spends nothing on that which others take. */
export class ClusterTelemetry implements LatestTelemetry {
  readonly changed = new Signal<[string]>()
  readonly #runtime: Runtime
  readonly #principals: Principals
  readonly #saves: SaveBehind
  /** What this node last stored, which spares a read unless another has written since. */
  readonly #written = new Map<string, Versioned<JsonObject>>()
  #unsaved = new Map<string, JsonObject>()

  constructor(runtime: Runtime, principals: Principals) {
    this.#runtime = runtime
    this.#principals = principals
    this.#saves = new SaveBehind(runtime.store, () => this.#saveAll())
  }

  async load(): Promise<void> {
    this.#runtime.store.recovered.listen(() => this.#saves.plan())
  }

  async of(id: string): Promise<JsonObject | undefined> {
    await this.#saves.done()
    const stored = await this.#runtime.store.getJson<JsonObject>(keyOf(id))
    const unsaved = this.#unsaved.get(id)
    return unsaved ? this.#merge(stored?.value, unsaved) : stored?.value
  }

  add(id: string, fields: JsonObject): Promise<void> {
    const earlier = this.#unsaved.get(id)
    this.#unsaved.set(id, earlier ? this.#merge(earlier, fields) : fields)
    this.#saves.plan()
    return this.#saves.done()
  }

  remove(id: string): void {
    this.#unsaved.delete(id)
    this.#written.delete(id)
    this.#runtime.store.commitInBackground(new Change().remove(keyOf(id)))
  }

  #merge(earlier: JsonObject | undefined, fields: JsonObject): JsonObject {
    return mergeWithin(this.#runtime.limits.maxShadowBytes, earlier, fields)
  }

  async #saveAll(): Promise<void> {
    if (this.#runtime.store.outage) return
    const unsaved = this.#unsaved
    this.#unsaved = new Map()
    await Promise.all(Array.from(unsaved, ([id, fields]) => this.#save(id, fields, 1)))
  }

  /** What fails waits for the next save, under the fields that have come since. */
  async #save(id: string, fields: JsonObject, attempt: number): Promise<void> {
    const { store } = this.#runtime
    try {
      const earlier = this.#written.get(id) ?? (await store.getJson<JsonObject>(keyOf(id)))
      if (!this.#principals.device(id)) return
      const value = this.#merge(earlier?.value, fields)
      const expected = attempt > CHECKED_ATTEMPTS ? undefined : (earlier?.version ?? 0)
      await store.commit(new Change().putJson(keyOf(id), value, expected))
      if (expected !== undefined) this.#written.set(id, { value, version: expected + 1 })
      this.changed.emit(id)
    } catch (error) {
      this.#written.delete(id)
      if (error instanceof VersionConflict) await this.#save(id, fields, attempt + 1)
      else if (this.#principals.device(id)) this.#unsaved.set(id, this.#merge(fields, this.#unsaved.get(id) ?? fields))
    }
  }
}

function keyOf(id: string): string {
  return `${TELEMETRY}/${id}`
}
