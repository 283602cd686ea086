import { SmallMap } from './small-map.js'

/** Runs tasks one at a time for each key, in the order given. */
export class KeyedMutex {
  readonly #last = new SmallMap<string, Promise<void>>()

  run<T>(key: string, task: () => Promise<T>): Promise<T> {
    const result = this.#last.get(key)?.then(task) ?? task()
    const forget = (): void => {
      if (this.#last.get(key) === finished) this.#last.delete(key)
    }
    const finished = result.then(forget, forget)
    this.#last.set(key, finished)
    return result
  }

  async idle(): Promise<void> {
    while (this.#last.size > 0) await Promise.all(this.#last.values())
  }
}
