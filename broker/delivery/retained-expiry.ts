import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import { nextLookFor } from './envelope.js'
import { unpackRetained } from './retained-record.js'

const EXPIRY = 'retained-expiry'

/** Frees the room of retained messages that have expired. Whoever reads them checks the time as well. */
export class RetainedExpiry {
  readonly #runtime: Runtime
  readonly #clear: (change: Change, key: string) => void
  /** When this node has planned a look at each key, so that a topic which is written often has only one. */
  readonly #planned = new Map<string, number>()
  #sizeToPrune = 1000

  constructor(runtime: Runtime, clear: (change: Change, key: string) => void) {
    this.#runtime = runtime
    this.#clear = clear
  }

  start(): void {
    this.#runtime.due.handlers.set(EXPIRY, (entry) => this.#sweep(entry))
  }

  /** Goes with each write of a retained message. A look that is no longer needed is taken back. */
  stageWrite(change: Change, key: string, expiresAt: number | undefined): void {
    const { clock, due } = this.#runtime
    const planned = this.#planned.get(key)
    if (planned !== undefined && planned > clock.now()) {
      if (expiresAt !== undefined && planned <= expiresAt) return
      due.remove(change, { at: planned, kind: EXPIRY, id: key })
      this.#planned.delete(key)
    }
    if (expiresAt !== undefined) this.#plan(change, key, expiresAt)
  }

  #plan(change: Change, key: string, expiresAt: number): void {
    const { due, clock } = this.#runtime
    const at = nextLookFor(expiresAt, clock.now())
    this.#planned.set(key, at)
    due.add(change, { at, kind: EXPIRY, id: key }).onFailure(() => this.#planned.delete(key))
    if (this.#planned.size < this.#sizeToPrune) return
    for (const [each, time] of this.#planned) if (time <= clock.now()) this.#planned.delete(each)
    this.#sizeToPrune = 1000 + this.#planned.size * 2
  }

  async #sweep(entry: Due): Promise<void> {
    const { store, due, clock } = this.#runtime
    const key = entry.id
    const stored = await store.get(key)
    const expiresAt = stored && unpackRetained(stored.value).envelope.expiresAt
    const change = due.remove(new Change(), entry)
    if (expiresAt !== undefined && expiresAt <= clock.now()) this.#clear(change.remove(key, stored?.version), key)
    else if (expiresAt !== undefined) this.#plan(change, key, expiresAt)
    await store.commit(change)
  }
}
