import { DAY, SECOND } from '../../common/clock.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { SessionRecord } from './session-keys.js'

/** The share of the limit at which messages stop for a session whose client has just left, and for the longest idle. */
const JUST_LEFT = 0.95
const LONGEST_IDLE = 0.9
/** A connected client with less than this waiting keeps up, and is not made to pay for the others. */
const KEEPING_UP_BYTES = 64 * 1024

/** What all queues hold together, and who may still add to it as it nears its limit. */
export class QueueSpace {
  messages = 0
  bytes = 0
  /** Hears of each change to a queue that this node makes. */
  onAdjust: ((record: SessionRecord, messages: number, bytes: number) => void) | undefined
  /** Hears what a queue holds, once that has been found out after a fault. */
  onCorrect: QueueSpace['onAdjust']
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** Whether so many more bytes could be refused to some session. */
  isTightFor(bytes: number): boolean {
    return this.bytes + bytes > this.#runtime.limits.maxQueuedTotalBytes * LONGEST_IDLE
  }

  hasRoom(bytes: number, idleSince: number | null, alreadyQueued: number): boolean {
    if (!this.isTightFor(bytes)) return true
    const { clock, limits } = this.#runtime
    if (idleSince === null) return alreadyQueued < KEEPING_UP_BYTES || this.bytes + bytes <= limits.maxQueuedTotalBytes
    // On a logarithmic scale, so that a minute and an hour differ as much as a day and a month.
    const scale = (ms: number): number => Math.log1p(Math.max(ms, 0) / SECOND)
    const idleness = Math.min(scale(clock.now() - idleSince) / scale(limits.sessionExpiryDays * DAY), 1)
    return this.bytes + bytes <= limits.maxQueuedTotalBytes * (JUST_LEFT - (JUST_LEFT - LONGEST_IDLE) * idleness)
  }
}
