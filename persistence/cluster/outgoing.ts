import { Change, OTHER_NODES } from '../change.js'
import type { Store } from '../store.js'
import { type Item, newsFrame } from './frames.js'

const MAX_ITEMS = 500
const SOON_MS = 100

/** The news that goes with no other change. That of one turn of the event loop shares a commit. */
export class Outgoing {
  readonly #store: Store
  readonly #onLost: (cause: unknown) => void
  readonly #runs: { to: string; items: Item[] }[] = []
  /** By kind, and then by what it is about. */
  readonly #unhurried = new Map<string, Map<string, () => unknown>>()
  #count = 0
  #isStopped = false

  constructor(store: Store, onLost: (cause: unknown) => void) {
    this.#store = store
    this.#onLost = onLost
  }

  add(kind: string, news: unknown, to: string): void {
    const last = this.#runs.at(-1)
    if (last?.to === to) last.items.push([kind, news])
    else this.#runs.push({ to, items: [[kind, news]] })
    if (++this.#count === 1) setImmediate(() => this.flush())
    if (this.#count === MAX_ITEMS) this.flush()
  }

  addSoon(kind: string, about: string, read: () => unknown): void {
    // In real time, as it only gathers what is sent.
    if (this.#unhurried.size === 0) setTimeout(() => this.hurry(), SOON_MS).unref()
    if (!this.#unhurried.get(kind)?.set(about, read)) this.#unhurried.set(kind, new Map([[about, read]]))
  }

  hurry(): void {
    for (const [kind, reads] of this.#unhurried) {
      for (const read of reads.values()) {
        const news = read()
        if (news !== undefined) this.add(kind, news, OTHER_NODES)
      }
    }
    this.#unhurried.clear()
  }

  flush(): void {
    const runs = this.#runs.splice(0)
    this.#count = 0
    if (runs.length === 0 || this.#isStopped) return
    const change = new Change()
    try {
      for (const { to, items } of runs) change.post(to, newsFrame(items))
      this.#store.commit(change).catch(this.#onLost)
    } catch (error) {
      this.#onLost(error)
    }
  }

  stop(): void {
    this.hurry()
    this.flush()
    this.#isStopped = true
  }
}
