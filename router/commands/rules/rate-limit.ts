import { SECOND } from '../../../common/clock.js'
import { Refusal } from '../../../common/errors.js'
import { FeedChannel } from '../../../runtime/feed-channel.js'
import type { Runtime } from '../../../runtime/runtime.js'

type Kind = 'request' | 'automatic'

interface Bucket {
  tokens: number
  filledAt: number
  /** How many were taken here that the other nodes have not been told of. */
  untold: number
}

/**
 * Each user's command requests a second, with a burst of one second's worth. Nodes tell each other what they have
 * admitted a moment later, and what they have admitted too much together is a debt.
 */
export class RateLimit {
  readonly #runtime: Runtime
  readonly #taken: FeedChannel<[kind: Kind, name: string, count: number]>
  // Apart, so that a burst of someone's schedules never has their own next request refused.
  readonly #buckets: Record<Kind, Map<string, Bucket>> = { request: new Map(), automatic: new Map() }

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.#taken = new FeedChannel(runtime, 'command-rate', ([kind, name, count]) => {
      this.#refill(kind, name).tokens -= count
    })
  }

  admit(name: string): void {
    const { limits, drops } = this.#runtime
    if (limits.commandRate === 0) return
    if (this.#refill('request', name).tokens >= 1) {
      this.#take('request', name, 1)
      return
    }
    const message = `${name} may make ${limits.commandRate} command requests a second (SIGNALBOX_COMMAND_RATE)`
    drops.record('rate_limited', { user: name }, `Refused a command: ${message}`)
    throw new Refusal('rate_limited', message, { retryAfterSeconds: 1 })
  }

  /** A schedule or reaction cannot try again, so past the rate its command waits. Returns for how many ms. */
  reserve(name: string): number {
    const { limits, drops } = this.#runtime
    if (limits.commandRate === 0) return 0
    const left = this.#take('automatic', name, 1)
    if (left >= 0) return 0
    drops.record('rate_delayed', { user: name }, "Delayed a schedule's or reaction's command (SIGNALBOX_COMMAND_RATE)")
    return Math.ceil((-left * SECOND) / limits.commandRate)
  }

  /** For a reservation that made no command: a reaction that keeps failing would run up an endless debt. */
  release(name: string): void {
    if (this.#buckets.automatic.has(name)) this.#take('automatic', name, -1)
  }

  forget(name: string): void {
    for (const buckets of Object.values(this.#buckets)) buckets.delete(name)
  }

  /** Returns how many are left. */
  #take(kind: Kind, name: string, count: number): number {
    const bucket = this.#refill(kind, name)
    bucket.tokens -= count
    bucket.untold += count
    this.#taken.notifySoon(`${kind}/${name}`, () => {
      const { untold } = bucket
      bucket.untold = 0
      return [kind, name, untold]
    })
    return bucket.tokens
  }

  #refill(kind: Kind, name: string): Bucket {
    const buckets = this.#buckets[kind]
    const { clock, limits } = this.#runtime
    const now = clock.now()
    const bucket = buckets.get(name) ?? { tokens: limits.commandRate, filledAt: now, untold: 0 }
    const earned = (Math.max(0, now - bucket.filledAt) * limits.commandRate) / SECOND
    bucket.tokens = Math.min(limits.commandRate, bucket.tokens + earned)
    bucket.filledAt = now
    buckets.set(name, bucket)
    return bucket
  }
}
