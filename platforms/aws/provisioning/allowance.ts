import { MINUTE } from '../../../common/clock.js'
import { Refusal } from '../../../common/errors.js'
import type { Runtime } from '../../../runtime/runtime.js'

type Use = 'logins' | 'certificates' | 'registrations'

/** How often a claim may do each thing on this node, with a burst of one minute's worth. */
export class Allowance {
  readonly #runtime: Runtime
  readonly #buckets = new Map<string, { left: number; filledAt: number }>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  spend(template: string, use: Use): void {
    const { clock, limits, drops } = this.#runtime
    const { claimRate } = limits
    const now = clock.now()
    const key = `${use} ${template}`
    const bucket = this.#buckets.get(key) ?? { left: claimRate, filledAt: now }
    const left = Math.min(bucket.left + (Math.max(now - bucket.filledAt, 0) * claimRate) / MINUTE, claimRate)
    this.#buckets.set(key, { left: left >= 1 ? left - 1 : left, filledAt: now })
    if (left >= 1) return
    const message = `The claim of ${template} may have ${claimRate} ${use} a minute (SIGNALBOX_CLAIM_RATE)`
    drops.record('claim_rate_limited', { template }, message)
    throw new Refusal('rate_limited', message)
  }
}
