import type { Device } from '../../access/principals.js'
import type { Cancel, Clock } from '../../common/clock.js'
import type { Change } from '../../persistence/change.js'
import type { LatestValues } from '../../runtime/latest-values.js'

/** Keeps one device's commands its `minCommandIntervalMs` apart. */
export class Pace {
  readonly #clock: Clock
  readonly #lastSent: LatestValues<number>
  readonly #wake: () => void
  #cancelPause: Cancel | undefined

  constructor(clock: Clock, lastSent: LatestValues<number>, wake: () => void) {
    this.#clock = clock
    this.#lastSent = lastSent
    this.#wake = wake
  }

  /** Tries each command until `send` has taken as many as may go now. The queue is woken for the rest. */
  release<Item>(change: Change, device: Device, ready: Item[], send: (item: Item) => boolean): void {
    if (ready.length === 0) return
    if (device.minCommandIntervalMs === 0) {
      for (const item of ready) send(item)
    } else if (!this.#mustPause(device) && ready.some(send)) {
      change.afterCommit(() => {
        this.#lastSent.set(device.name, this.#clock.now())
        this.#wake()
      })
    }
  }

  #mustPause({ name, minCommandIntervalMs }: Device): boolean {
    const now = this.#clock.now()
    // After a step back of the clock, the interval counts from now.
    if ((this.#lastSent.get(name) ?? 0) > now) this.#lastSent.set(name, now)
    const rest = (this.#lastSent.get(name) ?? Number.NEGATIVE_INFINITY) + minCommandIntervalMs - now
    if (rest <= 0) return false
    this.#cancelPause?.()
    this.#cancelPause = this.#clock.after(rest, this.#wake)
    return true
  }
}
