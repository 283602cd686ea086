import { Change } from '../persistence/change.js'
import type { Store } from '../persistence/store.js'

const MOST_IN_A_COMMIT = 500
const SOON_MS = 100

/** The events that go with no other change. Those of one turn of the event loop share a commit. */
export class Notices {
  readonly #store: Store
  readonly #onLost: (cause: unknown) => void
  /** By what each is about, the function that adds it. */
  readonly #soon = new Map<string, () => void>()
  #next: Change | undefined

  constructor(store: Store, onLost: (cause: unknown) => void) {
    this.#store = store
    this.#onLost = onLost
  }

  /** The change to which to add one. */
  get next(): Change {
    if (this.#next && this.#next.writes.length < MOST_IN_A_COMMIT) return this.#next
    this.#flush()
    this.#next = new Change()
    this.#next.mayUseReserve = true
    setImmediate(this.#flush)
    return this.#next
  }

  addSoon(about: string, add: () => void): void {
    // In real time, as it only gathers what is sent.
    if (this.#soon.size === 0) setTimeout(() => this.flushAll(), SOON_MS).unref()
    this.#soon.set(about, add)
  }

  flushAll(): void {
    for (const add of this.#soon.values()) add()
    this.#soon.clear()
    this.#flush()
  }

  readonly #flush = (): void => {
    if (this.#next) this.#store.commit(this.#next).catch(this.#onLost)
    this.#next = undefined
  }
}
