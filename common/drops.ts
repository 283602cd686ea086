import { type Clock, SECOND } from './clock.js'
import type { Log } from './log.js'

const QUIET_MS = 10 * SECOND
const LINES_PER_REASON = 5

/** Counts all that is dropped or refused, and logs it without letting a flood fill the log. */
export class Drops {
  readonly counts = new Map<string, number>()
  readonly #recent = new Map<string, number>()
  readonly #log: Log
  readonly #clock: Clock

  constructor({ log, clock }: { log: Log; clock: Clock }) {
    this.#log = log
    this.#clock = clock
  }

  record(reason: string, fields: object, message: string, count = 1): void {
    this.counts.set(reason, (this.counts.get(reason) ?? 0) + count)
    const recent = (this.#recent.get(reason) ?? 0) + 1
    this.#recent.set(reason, recent)
    if (recent === 1) this.#clock.after(QUIET_MS, () => this.#summarise(reason))
    if (recent <= LINES_PER_REASON) this.#log.warn({ reason, ...fields }, message)
  }

  #summarise(reason: string): void {
    const more = (this.#recent.get(reason) ?? 0) - LINES_PER_REASON
    this.#recent.delete(reason)
    if (more > 0) this.#log.warn({ reason, more }, `${more} more of the same kind in ${QUIET_MS / SECOND} s`)
  }
}
