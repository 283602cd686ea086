import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf } from '../common/errors.js'
import { Fifo } from '../common/fifo.js'
import { Signal } from '../common/signal.js'
import { type FeedEntry, type FeedStream, LARGE_READ_BYTES, type Place } from './feed-stream.js'

const RETRY_MS = 50

interface Waiter {
  offset: number
  since: number
  resolve(): void
  reject(error: Error): void
}

/**
 * Applies what the other nodes have stored for this one: each entry once, and in the order of all commits. While one of
 * this node's own is under way the feed is held, since only its receipt tells which entries come before it.
 */
export class Feed {
  /** Fires when entries are missing, which only a Redis that has lost writes brings about. */
  readonly gap = new Signal()
  /** Fires when the feed can no longer be read. */
  readonly broke = new Signal<[Error]>()
  /** Fires when all that may be applied for now has been. */
  readonly drained = new Signal()
  /** Why it cannot be read at present, if so. */
  fault: Error | undefined
  /** Rises when this node's stream begins anew. */
  generation = 0
  /** The next entry waits for what this returns. */
  apply = (_entry: FeedEntry): Promise<void> | undefined => undefined
  readonly #stream: FeedStream
  #entries = new Fifo<FeedEntry>()
  #applied: Place = { id: '0', offset: 0 }
  #lastRead: Place = this.#applied
  #limit = Number.POSITIVE_INFINITY
  #waiters: Waiter[] = []
  #onRoom: (() => void) | undefined
  #isApplying = false
  #isClosed = false

  constructor(stream: FeedStream) {
    this.#stream = stream
  }

  async start(): Promise<void> {
    await this.#stream.check()
    void this.#keepReading()
  }

  close(): void {
    this.#isClosed = true
    this.#break(new Error('The server is shutting down'))
    this.#onRoom?.()
    this.#stream.close()
  }

  /** For how long something has been waiting for entries to be applied. */
  get longestWaitMs(): number {
    return performance.now() - (this.#waiters[0]?.since ?? Number.POSITIVE_INFINITY)
  }

  hold(): void {
    this.#limit = Math.min(this.#limit, this.#applied.offset)
  }

  /** Lets a feed that is held go as far as the offset that a receipt gives. */
  applyThrough(offset: number): Promise<void> | undefined {
    if (offset < this.#applied.offset) this.#jumpTo(offset)
    this.#limit = offset
    void this.#drain()
    return this.reached(offset)
  }

  readonly release = (): void => {
    this.#limit = Number.POSITIVE_INFINITY
    void this.#drain()
  }

  reached(offset: number): Promise<void> | undefined {
    if (offset <= this.#applied.offset) return undefined
    if (this.fault) return Promise.reject(this.fault)
    return new Promise((resolve, reject) => this.#waiters.push({ offset, since: performance.now(), resolve, reject }))
  }

  /** For a node that has been given up, whose stream is gone. */
  restart(cause: Error): void {
    this.generation++
    this.#entries = new Fifo()
    this.#applied = { id: '0', offset: 0 }
    this.#lastRead = this.#applied
    for (const { reject } of this.#waiters.splice(0)) reject(cause)
    this.#onRoom?.()
  }

  async #keepReading(): Promise<void> {
    while (!this.#isClosed) {
      try {
        const { generation } = this
        const entries = await this.#stream.read(this.#lastRead.id, !this.fault)
        if (this.#isClosed || generation !== this.generation) continue
        this.fault = undefined
        for (const entry of entries) {
          this.#entries.push(entry)
          this.#lastRead = { id: entry.id, offset: entry.offset }
        }
        void this.#drain()
        while (this.#isFull) await new Promise<void>((resolve) => (this.#onRoom = resolve))
        await this.#stream.clearOld(this.#applied)
      } catch (error) {
        this.#break(new Error(`The other nodes' changes cannot be read from Redis: ${messageOf(error)}`))
        await sleep(RETRY_MS)
      }
    }
  }

  get #isFull(): boolean {
    return (
      !this.#isClosed && this.#entries.length > 0 && this.#lastRead.offset - this.#applied.offset > LARGE_READ_BYTES
    )
  }

  async #drain(): Promise<void> {
    if (this.#isApplying || this.#entries.length === 0) return
    this.#isApplying = true
    for (let entry = this.#entries.peek(); entry && !this.#isClosed; entry = this.#entries.peek()) {
      const { id, offset, bytes } = entry
      if (offset - bytes.length - 1 !== this.#applied.offset) this.#jumpTo(offset - bytes.length - 1)
      if (offset > this.#limit) break
      const applying = this.apply(entry)
      if (applying) await applying
      // It may have been restarted meanwhile.
      if (this.#entries.peek() !== entry) continue
      this.#entries.shift()
      this.#applied = { id, offset }
    }
    this.#isApplying = false
    this.drained.emit()
    const waiters = this.#waiters
    this.#waiters = waiters.filter(({ offset }) => offset > this.#applied.offset)
    for (const { offset, resolve } of waiters) if (offset <= this.#applied.offset) resolve()
    this.#onRoom?.()
  }

  #jumpTo(offset: number): void {
    this.#applied = { id: this.#applied.id, offset }
    for (const { reject } of this.#waiters.splice(0)) reject(new Error('Redis has lost its last writes'))
    this.gap.emit()
  }

  #break(fault: Error): void {
    const isNew = !this.fault
    this.fault = fault
    for (const { reject } of this.#waiters.splice(0)) reject(fault)
    if (isNew && !this.#isClosed) this.broke.emit(fault)
  }
}
