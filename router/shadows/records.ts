import { KeyedMutex } from '../../common/keyed-mutex.js'
import { SmallMap } from '../../common/small-map.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { keyAfter, under } from '../../persistence/keys.js'
import type { Store, Versioned } from '../../persistence/store.js'
import { type Census, floorOf, takeCensus } from './census.js'
import { absentShadow, type Shadow } from './document.js'
import { ShadowDraft } from './draft.js'
import { nameKey, recordKey } from './keys.js'
import type { ShadowId } from './topics.js'

interface Revision {
  shadow: Shadow
}

/** Without `hasRoom`, a shadow that does not exist must not be made. */
type Step<Result extends Revision = Revision> = (shadow: Shadow, change: Change, hasRoom: boolean) => Result

/** The steps for one shadow that share a commit. */
interface Batch {
  steps: Step[]
  results: Promise<Revision[]>
}

/** Bounds how long one shadow holds the event loop, and how many replies are built at once. */
const MAX_BATCH = 32

/** Shadows in the store. Nothing is cached, so another node's writes are seen at once. */
export class ShadowRecords {
  readonly #store: Store
  readonly #maxShadows: number
  readonly #mutex = new KeyedMutex()
  /** By thing: its new shadows would otherwise all spoil each other's count. */
  readonly #creations = new KeyedMutex()
  readonly #open = new SmallMap<string, Batch>()

  constructor(store: Store, maxShadows = Number.POSITIVE_INFINITY) {
    this.#store = store
    this.#maxShadows = maxShadows
  }

  async read(id: ShadowId): Promise<Shadow> {
    return (await this.#store.getJson<Shadow>(recordKey(id)))?.value ?? absentShadow()
  }

  /** Never refused for want of room, so that a device cannot shut out its commands by making shadows. */
  async draft(id: ShadowId, onSave: (change: Change, previous: Shadow, shadow: Shadow) => void): Promise<ShadowDraft> {
    // A report that arrived earlier must not land on top of what the draft will write.
    const stored = await this.#mutex.run(recordKey(id), () => this.#store.getJson<Shadow>(recordKey(id)))
    const previous = stored?.value ?? absentShadow(await floorOf(this.#store, id.thing))
    return new ShadowDraft(previous, (change, shadow) => {
      save(change, id, shadow, stored)
      onSave(change, previous, shadow)
    })
  }

  /** A thing's named shadows in the order of their keys, from the one that follows `after`. */
  async names(thing: string, limit: number, after?: string): Promise<string[]> {
    const { from, to } = under(nameKey(thing, ''))
    const entries = await this.#store.list({ from: after ? keyAfter(nameKey(thing, after)) : from, to, limit })
    return entries.map(({ value }) => value.toString())
  }

  /**
   * Stores the shadow that `step` returns together with what it adds to the change. Steps for one shadow run in the
   * order given, and again if another node wrote meanwhile. Those that wait together share a commit: otherwise a busy
   * shadow would get one update for each flush of the disk.
   */
  async revise<Result extends Revision>(id: ShadowId, step: Step<Result>): Promise<Result> {
    const key = recordKey(id)
    const batch = this.#open.get(key) ?? this.#begin(id, key)
    const count = batch.steps.push(step)
    if (count === MAX_BATCH) this.#open.delete(key)
    return (await batch.results)[count - 1] as Result
  }

  #begin(id: ShadowId, key: string): Batch {
    const steps: Step[] = []
    const batch = { steps, results: this.#mutex.run(key, () => retryOnConflict(() => this.#run(id, key, steps))) }
    this.#open.set(key, batch)
    return batch
  }

  async #run(id: ShadowId, key: string, steps: Step[]): Promise<Revision[]> {
    const stored = await this.#store.getJson<Shadow>(key).finally(() => {
      if (this.#open.get(key)?.steps === steps) this.#open.delete(key)
    })
    if (stored?.value.exists) return this.#commit(id, steps, stored)
    return this.#creations.run(id.thing, async () =>
      this.#commit(id, steps, stored, await takeCensus(this.#store, id.thing, this.#maxShadows, key)),
    )
  }

  async #commit(
    id: ShadowId,
    steps: Step[],
    stored: Versioned<Shadow> | undefined,
    census?: Census,
  ): Promise<Revision[]> {
    // The classic shadow is never forgotten.
    const before = stored?.value ?? absentShadow(id.name === undefined ? 0 : census?.floor)
    const change = new Change()
    let shadow = before
    const results: Revision[] = []
    try {
      for (const step of steps) {
        const result = step(shadow, change, census?.hasRoom ?? true)
        results.push(result)
        shadow = result.shadow
      }
    } catch (error) {
      change.abandon()
      throw error
    }
    if (shadow !== before) {
      save(change, id, shadow, stored)
      census?.guard(change)
    }
    await this.#store.commit(change)
    return results
  }
}

function save(change: Change, id: ShadowId, shadow: Shadow, stored: Versioned<Shadow> | undefined): void {
  change.putJson(recordKey(id), shadow, stored?.version ?? 0)
  // Names have keys of their own, so that a list reads neither states nor deleted shadows.
  if (id.name === undefined || shadow.exists === (stored?.value.exists ?? false)) return
  if (shadow.exists) change.put(nameKey(id.thing, id.name), id.name)
  else change.remove(nameKey(id.thing, id.name))
}
