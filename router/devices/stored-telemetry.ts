import type { Principals } from '../../access/principals.js'
import type { JsonObject } from '../../common/json.js'
import { PassingMap } from '../../common/passing-map.js'
import { Signal } from '../../common/signal.js'
import { Turns } from '../../common/turns.js'
import { Change, VersionConflict } from '../../persistence/change.js'
import type { Versioned } from '../../persistence/store.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type LatestTelemetry, mergeWithin, TELEMETRY } from './latest-telemetry.js'

/** A node that streams for a device wins every race, so the other writes without a check in the end. */
const CHECKED_ATTEMPTS = 5

/**
 * In a cluster the store alone has all telemetry, so a node spends nothing on that which others take. Nothing is held
 * through an outage, after which it could replace what the device has since reported to another node.
 */
export class StoredTelemetry implements LatestTelemetry {
  readonly changed = new Signal<[string]>()
  readonly #runtime: Runtime
  readonly #principals: Principals
  readonly #updates: FeedChannel<string>
  readonly #turns = new Turns()
  /** What this node last stored, which spares a read unless another has written since. */
  readonly #written = new Map<string, Versioned<JsonObject>>()
  /** The fields that come during a device's write share the next one. */
  readonly #waiting = new PassingMap<string, { fields: JsonObject; saved?: Promise<void> }>()

  constructor(runtime: Runtime, principals: Principals) {
    this.#runtime = runtime
    this.#principals = principals
    this.#updates = new FeedChannel(runtime, TELEMETRY, (id) => this.#written.delete(id))
    this.#updates.listen((id) => this.changed.emit(id))
  }

  async of(id: string): Promise<JsonObject | undefined> {
    await this.#turns.take(id, async () => {})
    return (await this.#runtime.store.getJson<JsonObject>(keyOf(id)))?.value
  }

  add(id: string, fields: JsonObject): Promise<void> {
    const waiting = this.#waiting.get(id) ?? { fields }
    if (waiting.saved) {
      waiting.fields = this.#merge(waiting.fields, fields)
      return waiting.saved
    }
    this.#waiting.set(id, waiting)
    waiting.saved = this.#turns.take(id, () => {
      this.#waiting.delete(id)
      return this.#save(id, waiting.fields, 1)
    })
    return waiting.saved
  }

  start(): void {
    this.#principals.changed.listen((row, old) => {
      if (row || old?.kind !== 'device') return
      this.#written.delete(old.name)
      this.#runtime.store.commitInBackground(new Change().remove(keyOf(old.name)))
    })
  }

  #merge(earlier: JsonObject | undefined, fields: JsonObject): JsonObject {
    return mergeWithin(this.#runtime.limits.maxShadowBytes, earlier, fields)
  }

  async #save(id: string, fields: JsonObject, attempt: number): Promise<void> {
    const { store } = this.#runtime
    const earlier = this.#written.get(id) ?? (await store.getJson<JsonObject>(keyOf(id)))
    if (!this.#principals.device(id)) return
    const value = this.#merge(earlier?.value, fields)
    const expected = attempt > CHECKED_ATTEMPTS ? undefined : (earlier?.version ?? 0)
    const change = new Change().putJson(keyOf(id), value, expected)
    try {
      await store.commit(this.#updates.publish(change, id, { device: id }))
    } catch (error) {
      this.#written.delete(id)
      if (error instanceof VersionConflict) return this.#save(id, fields, attempt + 1)
      throw error
    }
    this.#written.set(id, { value, version: change.position })
  }
}

function keyOf(id: string): string {
  return `${TELEMETRY}/${id}`
}
