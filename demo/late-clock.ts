import type { Cancel, Clock } from '../common/clock.js'
import { systemClock } from '../scheduler/system-clock.js'

interface Timer {
  dueAt: number
  fire(): void
}

/** A clock that starts behind the system's, and is then hurried until it has caught up. */
export class LateClock implements Clock {
  #behindMs: number
  readonly #timers = new Set<Timer>()
  readonly #tickers = new Set<() => unknown>()

  constructor(behindMs: number) {
    this.#behindMs = behindMs
  }

  get behindMs(): number {
    return this.#behindMs
  }

  now(): number {
    return systemClock.now() - this.#behindMs
  }

  after(ms: number, callback: () => void): Cancel {
    if (this.#behindMs === 0) return systemClock.after(ms, callback)
    const timer = { dueAt: this.now() + ms, fire: () => this.#timers.delete(timer) && callback() }
    const cancel = systemClock.after(ms, timer.fire)
    this.#timers.add(timer)
    return () => {
      this.#timers.delete(timer)
      cancel()
    }
  }

  everySecond(callback: () => void): Cancel {
    const cancel = systemClock.everySecond(callback)
    this.#tickers.add(callback)
    return () => {
      this.#tickers.delete(callback)
      cancel()
    }
  }

  /** Lets time pass at once, and resolves when the server has done what was due in it. */
  async skip(ms: number): Promise<void> {
    this.#behindMs = Math.max(0, this.#behindMs - ms)
    const due = [...this.#timers].filter(({ dueAt }) => dueAt <= this.now())
    for (const timer of due.sort((a, b) => a.dueAt - b.dueAt)) timer.fire()
    if (this.#behindMs === 0) for (const { dueAt, fire } of this.#timers) systemClock.after(dueAt - this.now(), fire)
    await Promise.all(Array.from(this.#tickers, (tick) => tick()))
  }
}
