/** One typed event. */
export class Signal<Args extends unknown[] = []> {
  #listeners: ((...args: Args) => void)[] = []

  /** Returns the function that stops listening. */
  listen(listener: (...args: Args) => void): () => void {
    this.#listeners = [...this.#listeners, listener]
    return () => {
      this.#listeners = this.#listeners.filter((other) => other !== listener)
    }
  }

  emit(...args: Args): void {
    for (const listener of this.#listeners) listener(...args)
  }
}
