/** In real time, as they only gather what is written. */
const INTERVAL_MS = 4
const QUIET_MS = 1.8
const PAUSE_MS = 200
/** In a busy turn the disk starts on so many commits while the rest are still being made. */
const ENOUGH_IN_A_TURN = 16
const ENOUGH_IN_AN_INTERVAL = 64

/**
 * Decides when commits are flushed: at the end of the event loop's turn, as a rule. But a flush costs as much processor
 * time as a dozen messages, so under a steady stream of commits flushes are kept a few milliseconds apart. That stops
 * when a wait gathers nothing, as with clients that send no more until they are answered.
 */
export class FlushTimer {
  readonly #flush: () => void
  #turnEnd: NodeJS.Immediate | undefined
  #intervalEnd: NodeJS.Timeout | undefined
  #lastFlushAt = Number.NEGATIVE_INFINITY
  #lastCommitAt = 0
  #pausedUntil = 0

  constructor(flush: () => void) {
    this.#flush = flush
  }

  start(waiting: number, hasWrites: boolean): void {
    const now = performance.now()
    const rest = Math.round(this.#lastFlushAt + INTERVAL_MS - now)
    if (hasWrites && rest > QUIET_MS && now >= this.#pausedUntil)
      this.#intervalEnd = setTimeout(this.#endInterval, rest)
    else this.#turnEnd = setImmediate(this.#fire)
    this.noteCommit(waiting)
  }

  noteCommit(waiting: number): void {
    if (this.#intervalEnd) this.#lastCommitAt = performance.now()
    if (!(this.#intervalEnd ? waiting >= ENOUGH_IN_AN_INTERVAL : this.#turnEnd && waiting >= ENOUGH_IN_A_TURN)) return
    clearImmediate(this.#turnEnd)
    clearTimeout(this.#intervalEnd)
    this.#turnEnd = this.#intervalEnd = undefined
    queueMicrotask(this.#fire)
  }

  readonly #endInterval = (): void => {
    const now = performance.now()
    if (now - this.#lastCommitAt > QUIET_MS) this.#pausedUntil = now + PAUSE_MS
    this.#fire()
  }

  readonly #fire = (): void => {
    this.#turnEnd = this.#intervalEnd = undefined
    this.#lastFlushAt = performance.now()
    this.#flush()
  }
}
