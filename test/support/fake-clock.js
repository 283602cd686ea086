import { setImmediate as nextTurn } from 'node:timers/promises'

/**
 * A clock that stands still until a test moves it. Waits of under a second also end by themselves, as they would in
 * life: the server uses those to retry, not to keep appointments.
 */
export class FakeClock {
  /** Resolves when what is under way has ended. A cluster sets it, since its nodes take time to hear of each other. */
  catchUp = undefined
  #now
  #elapsed = 0
  #timers = new Set()
  #tickers = new Set()

  constructor(start = '2027-03-01T12:00:00Z') {
    this.#now = new Date(start).getTime()
  }

  now() {
    return this.#now
  }

  elapsed() {
    return this.#elapsed
  }

  after(ms, callback) {
    const timer = { at: this.#elapsed + ms, callback }
    this.#timers.add(timer)
    if (ms < 1000) setTimeout(() => this.#fire(timer), Math.max(ms, 5)).unref()
    return () => this.#timers.delete(timer)
  }

  everySecond(callback) {
    this.#tickers.add(callback)
    return () => this.#tickers.delete(callback)
  }

  /** Lets time pass in one step, then ticks, and resolves when the server has done what was due. */
  async advance(ms) {
    if (this.catchUp) await this.catchUp()
    this.#now += ms
    this.#elapsed += ms
    const due = [...this.#timers].filter((timer) => timer.at <= this.#elapsed).sort((a, b) => a.at - b.at)
    for (const timer of due) this.#fire(timer)
    await Promise.all([...this.#tickers].map((tick) => tick()))
    await (this.catchUp ?? nextTurn)()
  }

  advanceTo(time) {
    return this.advance(new Date(time).getTime() - this.#now)
  }

  /** Sets the wall clock without time passing, as NTP does. */
  jump(ms) {
    this.#now += ms
    return this.advance(0)
  }

  #fire(timer) {
    if (this.#timers.delete(timer)) timer.callback()
  }
}
