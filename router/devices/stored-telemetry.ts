import type { Principals } from '../../access/principals.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Signal } from '../../common/signal.js'
import { SmallMap } from '../../common/small-map.js'
import { Change, VersionConflict } from '../../persistence/change.js'
import type { Versioned } from '../../persistence/store.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Latest, type Update, withUpdate } from '../readings/latest.js'
import { type LatestTelemetry, TELEMETRY } from './latest-telemetry.js'

/** A node that streams for a device wins every race, so the other writes without a check in the end. */
const CHECKED_ATTEMPTS = 5

/**
 * In a cluster the store alone has all telemetry, so a node spends nothing on that which others take. Nothing is held
 * through an outage, after which it could replace what the device has since reported to another node.
 */
export class StoredTelemetry implements LatestTelemetry {
  readonly changed = new Signal<[string]>()
  readonly mayPileUp = true
  readonly #runtime: Runtime
  readonly #principals: Principals
  readonly #updates: FeedChannel<string>
  readonly #mutex = new KeyedMutex()
  /** What this node last stored, which spares a read unless another has written since. */
  readonly #written = new Map<string, Versioned<Latest>>()
  /** What comes during a device's write shares the next one. */
  readonly #waiting = new SmallMap<string, { updates: Update[]; saved?: Promise<void> }>()

  constructor(runtime: Runtime, principals: Principals) {
    this.#runtime = runtime
    this.#principals = principals
    this.#updates = new FeedChannel(runtime, TELEMETRY, (id) => this.#written.delete(id))
    this.#updates.listen((id) => this.changed.emit(id))
  }

  of(id: string): Promise<Latest | undefined> {
    this.#waiting.delete(id)
    return this.#mutex.run(id, async () => (await this.#runtime.store.getJson<Latest>(keyOf(id)))?.value)
  }

  add(id: string, update: Update): Promise<void> {
    const waiting = this.#waiting.get(id) ?? { updates: [] }
    waiting.updates.push(update)
    if (waiting.saved) return waiting.saved
    this.#waiting.set(id, waiting)
    waiting.saved = this.#mutex.run(id, () => {
      if (this.#waiting.get(id) === waiting) this.#waiting.delete(id)
      return this.#save(id, waiting.updates, 1)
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

  async #save(id: string, updates: Update[], attempt: number): Promise<void> {
    const { store, limits } = this.#runtime
    const earlier = this.#written.get(id) ?? (await store.getJson<Latest>(keyOf(id)))
    if (!this.#principals.device(id)) return
    const value =
      updates.reduce((latest, each) => withUpdate(latest, each, limits.maxShadowBytes), earlier?.value) ?? {}
    const expected = attempt > CHECKED_ATTEMPTS ? undefined : (earlier?.version ?? 0)
    const change = new Change().putJson(keyOf(id), value, expected)
    try {
      await store.commit(this.#updates.publish(change, id, { device: id }))
    } catch (error) {
      this.#written.delete(id)
      if (error instanceof VersionConflict) return this.#save(id, updates, attempt + 1)
      throw error
    }
    this.#written.set(id, { value, version: change.position })
  }
}

function keyOf(id: string): string {
  return `${TELEMETRY}/${id}`
}
