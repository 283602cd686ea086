import { type Clock, SECOND } from '../common/clock.js'
import { isRefusal } from '../common/errors.js'
import { KeyedMutex } from '../common/keyed-mutex.js'
import type { Log } from '../common/log.js'

type Step = () => unknown

interface Parts {
  clock: Clock
  log: Log
  store: { outage: Error | undefined; settled(): Promise<void> }
}

/** What follows a fault: caches are read again, and then whatever the fault has left half done is put right. */
export class Recovery {
  readonly #parts: Parts
  readonly #reloads: Step[] = []
  readonly #repairs: Step[] = []
  readonly #startRepairs: Step[] = []
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** These run one after the other, in the order in which they were added. They must store nothing by what they find. */
  onReload(step: Step): void {
    this.#reloads.push(step)
  }

  /** These run side by side, when all caches are current. */
  onRepair(step: Step): void {
    this.#repairs.push(step)
  }

  /** For what a crash has left. It runs once all have started that must hear of what it does. */
  onStart(step: Step): void {
    this.#startRepairs.push(step)
  }

  async start(): Promise<void> {
    for (const step of this.#startRepairs.splice(0)) await step()
  }

  reload(): Promise<void> {
    return this.#mutex.run('reload', async () => {
      await this.#parts.store.settled()
      for (const step of this.#reloads) await step()
    })
  }

  /** A database that was away may have lost writes. */
  reloadAndRepair(): void {
    this.#untilDone(() => this.reload().then(() => this.repair()))
  }

  repair(): void {
    for (const [index, step] of this.#repairs.entries())
      this.#untilDone(() => this.#mutex.run(`${index}`, async () => step()))
  }

  /** The end of an outage brings another try anyway. */
  #untilDone(work: () => Promise<unknown>): void {
    const { store, log, clock } = this.#parts
    if (store.outage) return
    work().catch((err) => {
      if (store.outage) return
      if (isRefusal(err)) log.warn({ cause: err.message }, 'Recovery from a fault has failed, and will be tried again')
      else log.error({ err }, 'Recovery from a fault has failed, and will be tried again')
      clock.after(SECOND, () => this.#untilDone(work))
    })
  }
}
