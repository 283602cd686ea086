import { DAY, HOUR } from '../common/clock.js'
import { Change } from '../persistence/change.js'
import type { Runtime } from './runtime.js'

const KIND = 'retention'

/** Removes what was made before `cutoff`. Its keys sort by time, so it reads little but what it removes. */
export type Sweeper = (cutoff: number) => Promise<void>

/** Runs the sweepers each hour. */
export class Retention {
  readonly #runtime: Runtime
  readonly #sweepers: Sweeper[] = []

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  add(sweeper: Sweeper): void {
    this.#sweepers.push(sweeper)
  }

  async start(): Promise<void> {
    const { store, due, clock, limits } = this.#runtime
    due.handlers.set(KIND, async (entry) => {
      for (const sweep of this.#sweepers) await sweep(clock.now() - limits.retentionDays * DAY)
      await store.commit(this.#planNext(due.remove(new Change(), entry)))
    })
    await store.commitOrDefer(this.#planNext(new Change()))
  }

  /** On the hour, so that every start and every node plans the same entry. */
  #planNext(change: Change): Change {
    const { due, clock } = this.#runtime
    return due.add(change, { at: (Math.floor(clock.now() / HOUR) + 1) * HOUR, kind: KIND, id: 'all' })
  }
}
