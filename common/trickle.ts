import { Fifo } from './fifo.js'

/** Runs steps in order, only so many in one turn of the event loop, so that thousands at once hold nobody up. */
export class Trickle {
  readonly #waiting = new Fifo<() => void>()
  readonly #perTurn: number
  #used = 0

  constructor(perTurn: number) {
    this.#perTurn = perTurn
  }

  run(step: () => void): void {
    this.#waiting.push(step)
    this.#drain()
  }

  #drain(): void {
    while (this.#used < this.#perTurn && this.#waiting.length > 0) {
      if (this.#used++ === 0) setImmediate(() => this.#nextTurn())
      this.#waiting.shift()?.()
    }
  }

  #nextTurn(): void {
    this.#used = 0
    this.#drain()
  }
}
