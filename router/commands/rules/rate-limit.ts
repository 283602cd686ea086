import { SECOND } from '../../../common/clock.js'
import { Refusal } from '../../../common/errors.js'
import type { Runtime } from '../../../persistence/runtime.js'

interface Bucket {
  tokens: number
  filledAt: number
}

/** Each user's command requests a second, with a burst of one second's worth. */
export class RateLimit {
  readonly #runtime: Runtime
  readonly #requests = new Map<string, Bucket>()
  // Apart, so that a burst of someone's schedules never has their own next request refused.
  readonly #automatic = new Map<string, Bucket>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  admit(name: string): void {
    const { limits, drops } = this.#runtime
    if (limits.commandRate === 0) return
    const bucket = this.#refill(this.#requests, name)
    if (bucket.tokens >= 1) {
      bucket.tokens--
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
    const bucket = this.#refill(this.#automatic, name)
    if (--bucket.tokens >= 0) return 0
    drops.record('rate_delayed', { user: name }, "Delayed a schedule's or reaction's command (SIGNALBOX_COMMAND_RATE)")
    return Math.ceil((-bucket.tokens * SECOND) / limits.commandRate)
  }

  /** For a reservation that made no command: a reaction that keeps failing would run up an endless debt. */
  release(name: string): void {
    const bucket = this.#automatic.get(name)
    if (bucket) bucket.tokens++
  }

  #refill(buckets: Map<string, Bucket>, name: string): Bucket {
    const { clock, limits } = this.#runtime
    const now = clock.now()
    const bucket = buckets.get(name) ?? { tokens: limits.commandRate, filledAt: now }
    const earned = (Math.max(0, now - bucket.filledAt) * limits.commandRate) / SECOND
    bucket.tokens = Math.min(limits.commandRate, bucket.tokens + earned)
    bucket.filledAt = now
    buckets.set(name, bucket)
    return bucket
  }
}
