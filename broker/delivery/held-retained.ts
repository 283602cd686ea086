import type { Entry, Span } from '../../persistence/backend.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { isLaterThan, unpackRetained } from './retained-record.js'

export type Found = Pick<Entry, 'key' | 'value'>

interface Held {
  sequence: number
  write(change: Change): Change
  /** It is never committed. It takes the message's room within the limits, and shows its record. */
  draft: Change
}

/** The retained messages at QoS 0 that an outage has kept from the store. Only each topic's latest waits, so the limits bound them. */
export class HeldRetained {
  readonly #runtime: Runtime
  readonly #byKey = new Map<string, Held>()
  #discarded: { before: number; onLost(count: number): void } | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  get isEmpty(): boolean {
    return this.#byKey.size === 0
  }

  start(): void {
    this.#runtime.store.recovery.onRepair(() =>
      Promise.all(Array.from(this.#byKey, ([key, held]) => retryOnConflict(() => this.#store(key, held)))),
    )
  }

  hold(key: string, sequence: number, write: Held['write']): void {
    const known = this.#byKey.get(key)
    if (this.#discarded && sequence < this.#discarded.before) return void this.#discarded.onLost(1)
    if (known && known.sequence > sequence) return
    known?.draft.abandon()
    this.#byKey.set(key, { sequence, write, draft: write(new Change()) })
  }

  /** The change is about to write the key anew. In an outage it will mostly fail. */
  yieldTo(change: Change, key: string): void {
    const held = this.#byKey.get(key)
    if (held && this.#runtime.store.outage) change.afterCommit(() => this.#drop(key, held))
    else if (held) this.#drop(key, held)
  }

  /** A clear leaves no record to compare with, and an earlier message may only come to be held once that is staged. */
  yieldToClear(change: Change, key: string, sequence: number): void {
    change.afterCommit(() => {
      const held = this.#byKey.get(key)
      if (held && held.sequence < sequence) this.#drop(key, held)
    })
  }

  /** Gives up all messages so far, also those whose commit is yet to be found unstored. */
  discard(onLost: (count: number) => void): void {
    this.#discarded = { before: this.#runtime.sequence.next(), onLost }
    if (!this.isEmpty) onLost(this.#byKey.size)
    for (const [key, held] of this.#byKey) this.#drop(key, held)
  }

  /** What the store has in a span, as it will be once these are stored. */
  over(stored: Found[], { from, to }: Span): Found[] {
    if (this.isEmpty) return stored
    const found = new Map(stored.map(({ key, value }) => [key, value]))
    for (const [key, held] of this.#byKey) {
      if (key < from || key >= to || this.#isOutdated(held, found.get(key))) continue
      const value = held.draft.writes.find((write) => write.key === key)?.value
      if (value) found.set(key, value as Buffer)
      else found.delete(key)
    }
    return Array.from(found, ([key, value]) => ({ key, value })).sort((a, b) => (a.key < b.key ? -1 : 1))
  }

  async #store(key: string, held: Held): Promise<void> {
    const { store, nodes } = this.#runtime
    const stored = await store.get(key)
    if (this.#byKey.get(key) !== held) return
    held.draft.abandon()
    if (!this.#isOutdated(held, stored?.value)) {
      const change = new Change()
      nodes.guard(change, key, stored?.version ?? 0)
      await store.commit(held.write(change))
    }
    this.#drop(key, held)
  }

  /** While this node was cut off, another may have stored the topic's next message. A read of keys has no records. */
  #isOutdated({ sequence }: Held, stored: Buffer | undefined): boolean {
    return !!stored?.length && isLaterThan(unpackRetained(stored), sequence, this.#runtime.sequence.next())
  }

  #drop(key: string, held: Held): void {
    held.draft.abandon()
    if (this.#byKey.get(key) === held) this.#byKey.delete(key)
  }
}
