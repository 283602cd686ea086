import { Fifo } from './fifo.js'

/** Runs steps in order, only so many in one turn of the event loop, so that thousands at once hold nobody up. */
export class Pacer {
  readonly #waiting = new Fifo<() => void>()
  readonly #perTurn: number
  #used = 0

  constructor(perTurn: number) {
    this.#perTurn = perTurn
  }

  run(step: () => void): void {
    if (this.mayRunNow()) step()
    else this.#waiting.push(step)
  }

  /** If so, that counts as one of this turn's steps. */
  mayRunNow(): boolean {
    return this.#waiting.length === 0 && this.#takePlace()
  }

  #takePlace(): boolean {
    if (this.#used === this.#perTurn) return false
    if (this.#used++ === 0) setImmediate(this.#nextTurn)
    return true
  }

  readonly #nextTurn = (): void => {
    this.#used = 0
    while (this.#waiting.length > 0 && this.#takePlace()) this.#waiting.shift()?.()
  }
}
