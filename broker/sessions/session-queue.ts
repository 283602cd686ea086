import { Change } from '../../persistence/change.js'
import { keyAfter, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import { entryOfKey, type QueueEntry, queueKey, queueOf } from './session-keys.js'

export interface QueuedMessage {
  entry: QueueEntry
  /** Empty once a QoS 2 message has been received and only its release remains. */
  packed: Buffer
}

/** The stored messages of a persistent session, from their publishing until the client has acknowledged them. */
export class SessionQueue {
  length = 0
  bytes = 0
  readonly #runtime: Runtime
  readonly #clientId: string
  readonly #prefix: string
  #removals: Change | undefined

  constructor(runtime: Runtime, sessionId: string, clientId: string) {
    this.#runtime = runtime
    this.#clientId = clientId
    this.#prefix = queueOf(sessionId)
  }

  /** Counts what is stored, and returns the highest sequence number in it. */
  async recount(): Promise<number> {
    const before = { length: this.length, bytes: this.bytes }
    const found = { length: 0, bytes: 0, sequence: 0 }
    for await (const page of this.#runtime.store.scan({ ...under(this.#prefix), keysOnly: true })) {
      for (const { key } of page) {
        const { size, sequence } = entryOfKey(key)
        found.length++
        found.bytes += size
        found.sequence = sequence
      }
    }
    this.count(found.length - before.length, found.bytes - before.bytes)
    return found.sequence
  }

  /** Gives the entry its key and adds it to the change. A full queue drops it, and returns false. */
  add(change: Change, entry: QueueEntry, packed: Buffer): boolean {
    const { limits, drops } = this.#runtime
    const isTooLong = this.length >= limits.maxQueuedMessages
    if (isTooLong || this.bytes + entry.size > limits.maxQueuedBytes) {
      const setting = isTooLong ? 'SIGNALBOX_MAX_QUEUED_MESSAGES' : 'SIGNALBOX_MAX_QUEUED_BYTES'
      drops.record(
        'queue_full',
        { clientId: this.#clientId },
        `Dropped a message: the session's queue is full (${setting})`,
      )
      return false
    }
    entry.key = queueKey(this.#prefix, entry)
    this.count(1, entry.size)
    change.put(entry.key, packed).onFailure(() => this.count(-1, -entry.size))
    return true
  }

  /** Keeps only the fact that a QoS 2 message was received, so that it is never sent again [MQTT-4.3.3-1]. */
  markReceived({ key }: QueueEntry): Promise<void> {
    return this.#runtime.store.commitWhenAble(new Change().put(key, ''))
  }

  remove({ key, size }: QueueEntry, then?: () => void): void {
    this.count(-1, -size)
    this.#runtime.cluster?.tell('dequeued', [this.#clientId, 1, size])
    if (!this.#removals) {
      const removals = new Change()
      this.#removals = removals
      queueMicrotask(() => {
        this.#removals = undefined
        this.#runtime.store.commitInBackground(removals)
      })
    }
    this.#removals.remove(key)
    if (then) this.#removals.afterCommit(then)
  }

  /** All that is stored at the start of the reading, oldest first. */
  async *pages(): AsyncGenerator<QueuedMessage[]> {
    const { store } = this.#runtime
    // Removals that are under way must land first, or acknowledged messages would come again.
    if (this.#removals) await Promise.resolve()
    await store.commit(new Change())
    const [last] = await store.list({ ...under(this.#prefix), reverse: true, limit: 1, keysOnly: true })
    if (!last) return
    for await (const page of store.scan({ from: this.#prefix, to: keyAfter(last.key) })) {
      yield page.map(({ key, value }) => ({ entry: entryOfKey(key), packed: value }))
    }
  }

  holds(key: string): boolean {
    return key.startsWith(this.#prefix)
  }

  count(messages: number, bytes: number): void {
    this.length = Math.max(0, this.length + messages)
    this.bytes = Math.max(0, this.bytes + bytes)
  }
}
