import type { Store } from './store.js'

/** Runs one save at a time, each for all that has changed before it, so an outage or a flood piles nothing up. */
export class SaveBehind {
  readonly #store: Store
  readonly #save: () => Promise<void>
  #running: Promise<void> = Promise.resolve()
  #next: Promise<void> | undefined

  /** `save` must not reject. */
  constructor(store: Store, save: () => Promise<void>) {
    this.#store = store
    this.#save = save
  }

  plan(): void {
    this.#next ??= this.#running.then(() => {
      this.#next = undefined
      this.#running = this.#save()
      return this.#running
    })
  }

  /** Resolves once the saves that were planned have ended, or the store has failed. */
  async done(): Promise<void> {
    if (this.#store.outage) return
    await new Promise<void>((resolve) => {
      const stop = this.#store.failed.listen(resolve)
      ;(this.#next ?? this.#running).then(resolve).then(stop)
    })
  }
}
