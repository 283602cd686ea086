/** A part of the server that runs. Constructors do nothing; `start` loads and listens. */
export interface Feature {
  start(): void | Promise<void>
  stop?(): void | Promise<void>
}

/** Starts features one after the other, and stops them in reverse. */
export class Features {
  readonly #started: Feature[] = []

  /** One whose start fails is stopped too, since it may have got halfway. */
  async start(...features: Feature[]): Promise<void> {
    for (const feature of features) {
      this.#started.unshift(feature)
      await feature.start()
    }
  }

  onStop(stop: () => void | Promise<void>): void {
    this.#started.unshift({ start: () => {}, stop })
  }

  async stop(): Promise<void> {
    for (const feature of this.#started.splice(0)) await feature.stop?.()
  }
}

/** Several features as one. */
export function inOrder(...features: Feature[]): Required<Feature> {
  const running = new Features()
  return { start: () => running.start(...features), stop: () => running.stop() }
}
