import { MINUTE } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { KeyedMutex } from '../common/keyed-mutex.js'
import { shorten } from '../common/text.js'
import { FeedChannel } from '../runtime/feed-channel.js'
import type { Runtime } from '../runtime/runtime.js'

const FIRST_DELAY_MS = 100
const LONGEST_DELAY_MS = 900
const FORGET_AFTER_MS = 15 * MINUTE
/** A shutdown waits for the line, so it is kept to a few seconds. */
const MAX_WAITING = 4
const MAX_REMEMBERED = 20_000

interface Strikes {
  failures: number
  lastAt: number
}

/**
 * Slows the guessing of one name's secret from one address. It delays and does not lock out, so a guesser behind the
 * same address cannot keep the real owner out for good. The nodes of a cluster count failures together.
 */
export class LoginThrottle {
  readonly #runtime: Runtime
  readonly #strikes = new Map<string, Strikes>()
  readonly #lines = new Map<string, { length: number }>()
  readonly #mutex = new KeyedMutex()
  readonly #attempts: FeedChannel<[key: string, hasFailed: boolean]>

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.#attempts = new FeedChannel(runtime, 'login-attempt', ([key, hasFailed]) => this.#note(key, hasFailed))
  }

  /** Whether a right secret would get in at once and leave no trace here. A wrong one must still go through `attempt`. */
  isClear(address: string, name: string): boolean {
    const key = keyOf(address, name)
    return !this.#strikes.has(key) && !this.#lines.has(key)
  }

  /** Runs `check`, which gives `undefined` for a wrong secret. Attempts take turns, so a burst gains nothing. */
  async attempt<T>(address: string, name: string, check: () => Promise<T | undefined>): Promise<T | undefined> {
    const key = keyOf(address, name)
    const line = this.#lines.get(key) ?? { length: 0 }
    line.length++
    this.#lines.set(key, line)
    try {
      return await this.#mutex.run(key, async () => {
        await this.#delay(key, address, line.length)
        const result = await check()
        const hasFailed = result === undefined
        if (hasFailed || this.#strikes.has(key)) this.#attempts.notify([key, hasFailed])
        this.#note(key, hasFailed)
        return result
      })
    } finally {
      if (--line.length === 0) this.#lines.delete(key)
    }
  }

  #failuresOf(key: string): number {
    const strikes = this.#strikes.get(key)
    return strikes && this.#runtime.clock.now() - strikes.lastAt <= FORGET_AFTER_MS ? strikes.failures : 0
  }

  async #delay(key: string, address: string, waiting: number): Promise<void> {
    const { clock, limits, drops } = this.#runtime
    const excess = this.#failuresOf(key) - limits.loginAttempts
    if (excess < 0) return
    drops.record('login_slowed', { address }, 'Slowing logins after repeated failures (SIGNALBOX_LOGIN_ATTEMPTS)')
    if (waiting > MAX_WAITING) {
      const message = 'Too many failed logins from this address (SIGNALBOX_LOGIN_ATTEMPTS). Wait and try again'
      throw new Refusal('rate_limited', message, { retryAfterSeconds: MAX_WAITING })
    }
    await new Promise<void>((resolve) => clock.after(Math.min(FIRST_DELAY_MS * 2 ** excess, LONGEST_DELAY_MS), resolve))
  }

  #note(key: string, hasFailed: boolean): void {
    const failures = hasFailed ? this.#failuresOf(key) + 1 : 0
    this.#strikes.delete(key)
    if (!hasFailed) return
    this.#strikes.set(key, { failures, lastAt: this.#runtime.clock.now() })
    const [oldest] = this.#strikes.keys()
    if (this.#strikes.size > MAX_REMEMBERED) this.#strikes.delete(oldest as string)
  }
}

function keyOf(address: string, name: string): string {
  return `${address} ${shorten(name, 130)}`
}
