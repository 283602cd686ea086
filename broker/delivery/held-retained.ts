import type { Entry, Span } from '../../persistence/backend.js'
import type { Change } from '../../persistence/change.js'
import type { Store } from '../../persistence/store.js'

export type Found = Pick<Entry, 'key' | 'value'>

/** The retained messages at QoS 0 that came during an outage. Only each topic's latest waits, so the limits bound them. */
export class HeldRetained {
  readonly #store: Store
  readonly #changes = new Map<string, Change>()

  constructor(store: Store) {
    this.#store = store
  }

  start(): void {
    this.#store.recovered.listen(() => {
      for (const key of this.#changes.keys()) this.release(key)
    })
  }

  /** `stage` fills the change that takes the place of the key's last. */
  replace(key: string, stage: () => Change): void {
    this.#changes.get(key)?.abandon()
    this.#changes.set(key, stage())
  }

  /** Gives the key's change to the store, which keeps it ahead of later ones. */
  release(key: string): void {
    const change = this.#changes.get(key)
    if (!change) return
    this.#changes.delete(key)
    this.#store.commitInBackground(change)
  }

  /** What the store has in a span, as it will be once these are stored. */
  over(stored: Found[], { from, to }: Span): Found[] {
    if (this.#changes.size === 0) return stored
    const found = stored.filter(({ key }) => !this.#changes.has(key))
    for (const [key, { writes }] of this.#changes) {
      const value = key >= from && key < to && writes.find((write) => write.key === key)?.value
      if (value) found.push({ key, value: value as Buffer })
    }
    return found.sort((a, b) => (a.key < b.key ? -1 : 1))
  }
}
