import { Fifo } from '../../common/fifo.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import type { Verdict } from '../wire/reason-codes.js'

// Past these the client is not read from until the store has caught up.
const MAX_UNANSWERED = 1000
const MAX_UNANSWERED_BYTES = 4 * 1024 * 1024

/** In place of a packet type, for a message at QoS 0. */
export const NO_ANSWER = 0

export interface Answer {
  type: number
  packetId: number
  /** Of the message that waits for it. */
  size: number
  /** Absent for a success. */
  verdict: Verdict | undefined
  /** Whether it ends the exchange of a message that counts against Receive Maximum. */
  freesQuota: boolean
  isReady: boolean
}

interface Listener {
  /** An answer has gone out, so there may be room again. */
  onAnswered(): void
  /** `isOwed` tells whether the client expects an acknowledgment, which it will now never get. */
  onUnanswered(error: unknown, isOwed: boolean): void
}

/** The acknowledgments that one client is owed. They go out in the order of their messages [MQTT-4.6.0-2]. */
export class Answers {
  readonly #writer: PacketWriter
  readonly #listener: Listener
  readonly #waiting = new Fifo<Answer>()
  #waitingBytes = 0
  #hasFailed = false
  #onIdle: (() => void)[] | undefined
  #quotaUsed = 0
  /** The answers that free quota but wait in the writer, and its count of flushes when they entered it. */
  #unflushed = 0
  #flushes = 0

  constructor(writer: PacketWriter, listener: Listener) {
    this.#writer = writer
    this.#listener = listener
  }

  get isEmpty(): boolean {
    return this.#waiting.length === 0
  }

  get isFull(): boolean {
    return this.#waiting.length >= MAX_UNANSWERED || this.#waitingBytes >= MAX_UNANSWERED_BYTES
  }

  async idle(): Promise<void> {
    if (this.isEmpty) return
    await new Promise<void>((resolve) => {
      this.#onIdle = [...(this.#onIdle ?? []), resolve]
    })
  }

  /** Counts one more message, and returns for how many the client cannot have seen the last answer yet. */
  useQuota(): number {
    return ++this.#quotaUsed + (this.#flushes === this.#writer.flushes ? this.#unflushed : 0)
  }

  /** The answer goes out once `work` is done, and never if that fails. */
  add(answer: Answer, work: Promise<unknown> | undefined): void {
    if (!work && (answer.type === NO_ANSWER || this.isEmpty)) {
      this.#write(answer)
      return
    }
    answer.isReady = !work
    this.#waiting.push(answer)
    this.#waitingBytes += answer.size
    work?.then(
      () => this.#finish(answer),
      (error) => {
        // What was queued behind a failed commit failed with it, so the client must send all of that again.
        this.#hasFailed ||= answer.type !== NO_ANSWER
        this.#listener.onUnanswered(error, answer.type !== NO_ANSWER)
        this.#finish(answer)
      },
    )
  }

  #finish(finished: Answer): void {
    finished.isReady = true
    while (this.#waiting.peek()?.isReady) {
      const answer = this.#waiting.shift() as Answer
      this.#waitingBytes -= answer.size
      if (!this.#hasFailed) this.#write(answer)
    }
    if (this.#onIdle && this.isEmpty) for (const resolve of this.#onIdle.splice(0)) resolve()
    this.#listener.onAnswered()
  }

  #write({ type, packetId, verdict, freesQuota }: Answer): void {
    const writer = this.#writer
    if (type === NO_ANSWER) return
    writer.answer(type, packetId, verdict)
    if (!freesQuota) return
    this.#quotaUsed--
    this.#unflushed = this.#flushes === writer.flushes ? this.#unflushed + 1 : 1
    this.#flushes = writer.flushes
  }
}
