import { type Cancel, MINUTE } from '../../common/clock.js'
import { PAGE_BYTES } from '../../persistence/backend.js'
import { Change } from '../../persistence/change.js'
import { keyAfter, keyPart, under } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import { nextLookFor } from '../delivery/envelope.js'
import { highestOwnId } from './packet-ids.js'
import { putEntry, releasePayload } from './payloads.js'
import type { QueueSpace } from './queue-space.js'
import {
  entryOfKey,
  payloadKey,
  type QueueEntry,
  queueKey,
  queueOf,
  queuePlace,
  type SessionRecord,
} from './session-keys.js'

export interface QueuedMessage {
  entry: QueueEntry
  /** Empty once a QoS 2 message has been received and only its release remains. */
  packed: Buffer
}

/** By sequence numbers. */
export interface QueuePart {
  after?: number | undefined
  through?: number | undefined
}

export const QUEUE_EXPIRY = 'queue-expiry'
const FIRST_RECOUNT_MS = 200

/** The stored messages of a persistent session, from their publishing until the client has acknowledged them. */
export class SessionQueue {
  length = 0
  bytes = 0
  readonly #runtime: Runtime
  readonly #record: SessionRecord
  readonly #prefix: string
  /** Absent once the session has ended. */
  #space: QueueSpace | undefined
  #removals: Change | undefined
  #isAwaited = false
  #sweepAt = 0
  #timesCounted = 0
  #recounts = 0
  #cancelCorrection: Cancel | undefined

  constructor(runtime: Runtime, space: QueueSpace, record: SessionRecord) {
    this.#runtime = runtime
    this.#space = space
    this.#record = record
    this.#prefix = queueOf(record.id)
  }

  get highestOwnId(): number {
    return highestOwnId(this.#runtime.nodes.slots)
  }

  /** Counts what is stored, and returns the highest sequence number in it. */
  async recount(): Promise<number> {
    const turn = ++this.#recounts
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
    // Of two that overlap, both would make up the same difference.
    if (turn === this.#recounts) this.count(found.length - before.length, found.bytes - before.bytes)
    return found.sequence
  }

  /** Counts again after a fault. Messages on their way in or out make that only near, so it is repeated until there are none. */
  async correctCount(attempt = 0): Promise<void> {
    const { store, nodes, clock } = this.#runtime
    const [length, timesCounted] = [this.length, this.#timesCounted]
    await store.settled()
    await this.recount()
    await store.settled()
    // The others tell of their messages a moment late.
    await nodes.appliedEverywhere('responsive')
    this.#cancelCorrection?.()
    if (!this.#space) return
    if (this.#timesCounted !== timesCounted + 1) {
      const pauseMs = Math.min(FIRST_RECOUNT_MS * 2 ** attempt, MINUTE)
      // If it fails, the end of the outage brings another.
      this.#cancelCorrection = clock.after(pauseMs, () => this.correctCount(attempt + 1).catch(() => {}))
    } else if (attempt > 0 || this.length !== length) {
      this.#space.onCorrect?.(this.#record, this.length, this.bytes)
    }
  }

  /** Gives the entry its key and adds it to the change. A full queue drops it, and returns false. */
  add(change: Change, entry: QueueEntry, packed: Buffer): boolean {
    const setting = this.#limitPassedBy(entry.size)
    if (setting) {
      const message = `Dropped a message: there is no room for it in the session's queue (${setting})`
      this.#runtime.drops.record('queue_full', { clientId: this.#record.clientId }, message)
      return false
    }
    entry.key = queueKey(this.#prefix, entry)
    this.count(1, entry.size)
    putEntry(change, entry, packed).onFailure(() => this.count(-1, -entry.size))
    if (this.#space?.onAdjust) change.afterCommit(() => this.#space?.onAdjust?.(this.#record, 1, entry.size))
    if (entry.expiresAt !== undefined) this.planSweep(change, entry.expiresAt)
    return true
  }

  /** Has expired messages taken out at that time, unless an earlier look is planned, which will plan the next. */
  planSweep(change: Change, expiresAt: number): void {
    const { due, clock } = this.#runtime
    const isPlanned = this.#sweepAt > clock.now()
    if (isPlanned && this.#sweepAt <= expiresAt) return
    const look = { kind: QUEUE_EXPIRY, id: keyPart(this.#record.clientId) }
    if (isPlanned) due.remove(change, { ...look, at: this.#sweepAt })
    this.#sweepAt = nextLookFor(expiresAt, clock.now())
    due.add(change, { ...look, at: this.#sweepAt }).onFailure(() => {
      this.#sweepAt = 0
    })
  }

  /** Keeps only the fact that a QoS 2 message was received, so that it is never sent again [MQTT-4.3.3-6]. */
  markReceived({ key }: QueueEntry): Promise<void> {
    return this.#runtime.store.commitWhenAble(new Change().put(key, ''))
  }

  remove(entry: QueueEntry, then?: () => void): void {
    this.adjust(-1, -entry.size)
    if (!this.#removals) {
      const removals = new Change()
      this.#removals = removals
      queueMicrotask(() => {
        this.#removals = undefined
        // At QoS 2 the exchange waits for it.
        if (this.#isAwaited) this.#runtime.store.commitInBackground(removals)
        else this.#runtime.store.commitSoon(removals)
        this.#isAwaited = false
      })
    }
    releasePayload(this.#runtime, this.#removals.remove(entry.key), entry)
    if (!then) return
    this.#removals.afterCommit(then)
    this.#isAwaited = true
  }

  /** All of the part that is stored at the start of the reading, oldest first. */
  async *pages({ after, through }: QueuePart = {}): AsyncGenerator<QueuedMessage[]> {
    const { store } = this.#runtime
    const from = after === undefined ? this.#prefix : queuePlace(this.#prefix, after + 1)
    const to = through === undefined ? under(this.#prefix).to : queuePlace(this.#prefix, through + 1)
    // Removals that are under way must land first, or acknowledged messages would come again.
    if (this.#removals) await Promise.resolve()
    await store.commit(new Change())
    const [last] = await store.list({ from, to, reverse: true, limit: 1, keysOnly: true })
    if (!last) return
    for await (const page of store.scan({ from, to: keyAfter(last.key) })) {
      let messages: QueuedMessage[] = []
      let bytes = 0
      for (const { key, value } of page) {
        const entry = entryOfKey(key)
        const isShared = entry.payloadId && value.length > 0
        const packed = isShared ? (await store.get(payloadKey(entry.payloadId as string)))?.value : value
        // It is gone if the message has been acknowledged since the page was read.
        if (packed) messages.push({ entry, packed })
        bytes += entry.size
        if (bytes < PAGE_BYTES) continue
        yield messages
        messages = []
        bytes = 0
      }
      yield messages
    }
  }

  holds(key: string): boolean {
    return key.startsWith(this.#prefix)
  }

  /** Like `count`, for a change that the other nodes do not know of. */
  adjust(messages: number, bytes: number): void {
    this.count(messages, bytes)
    this.#space?.onAdjust?.(this.#record, messages, bytes)
  }

  count(messages: number, bytes: number): void {
    const moreMessages = Math.max(messages, -this.length)
    const moreBytes = Math.max(bytes, -this.bytes)
    this.#timesCounted++
    this.length += moreMessages
    this.bytes += moreBytes
    if (!this.#space) return
    this.#space.messages += moreMessages
    this.#space.bytes += moreBytes
  }

  /** The session has ended, so what it held no longer counts. */
  close(): void {
    this.count(-this.length, -this.bytes)
    this.#space = undefined
  }

  #limitPassedBy(size: number): string | undefined {
    const { limits } = this.#runtime
    if (this.length >= limits.maxQueuedMessages) return 'SIGNALBOX_MAX_QUEUED_MESSAGES'
    if (this.bytes + size > limits.maxQueuedBytes) return 'SIGNALBOX_MAX_QUEUED_BYTES'
    if (this.#space?.hasRoom(size, this.#record.idleSince, this.bytes) === false)
      return 'SIGNALBOX_MAX_QUEUED_TOTAL_BYTES'
    return undefined
  }
}
