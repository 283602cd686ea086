import type { Actor } from '../../access/actors.js'
import { timeOfKey } from '../../common/ids.js'
import { isoTime } from '../../common/time.js'
import { lastLevel, timeSpan } from '../../persistence/listing.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { FINAL_STATUSES } from './command.js'
import { OUTCOME_BUCKET_MS, OUTCOMES } from './command-keys.js'
import type { History } from './history.js'

const MOST_STEPS = 24
/** A narrow role has no counters of its own, so its newest commands are counted. */
const MOST_COUNTED = 10_000

type Ending = (typeof FINAL_STATUSES)[number]
export type Step = { time: string } & Record<Ending, number>

/** How commands have ended, over time. */
export class Outcomes {
  readonly #runtime: Runtime
  readonly #history: History

  constructor({ runtime, history }: { runtime: Runtime; history: History }) {
    this.#runtime = runtime
    this.#history = history
  }

  /** Equal steps, oldest first. The last is the one that is under way. */
  async over(actor: Actor, periodMs: number): Promise<Step[]> {
    const { store, clock } = this.#runtime
    const stepMs = Math.ceil(periodMs / MOST_STEPS / OUTCOME_BUCKET_MS) * OUTCOME_BUCKET_MS
    const length = Math.ceil(periodMs / stepMs)
    const startTime = (Math.floor(clock.now() / stepMs) - length + 1) * stepMs
    const steps = Array.from({ length }, (_, index) => ({
      time: isoTime(startTime + index * stepMs),
      completed: 0,
      failed: 0,
      expired: 0,
      cancelled: 0,
    }))
    const add = (at: number, status: string, count: number): void => {
      const step = steps[Math.floor((at - startTime) / stepMs)]
      if (step) step[status as Ending] += count
    }
    if (actor.role?.seesEveryDevice) {
      for (const entry of await store.list(timeSpan(OUTCOMES, { startTime }))) {
        add(timeOfKey(entry.key.slice(OUTCOMES.length)), lastLevel(entry.key), jsonOf<number>(entry))
      }
    } else {
      const { items } = await this.#history.list(actor, { startTime }, { offset: 0, limit: MOST_COUNTED })
      for (const { completedAt, status } of items) if (completedAt !== undefined) add(completedAt, status, 1)
    }
    return steps
  }
}
