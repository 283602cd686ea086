import type { Clock } from '../common/clock.js'

export type Timers = Pick<Clock, 'after'>

/** The agent never reads the wall clock: a Pi without a battery boots with a wrong one. */
export interface Runtime {
  clock: Timers
  log(line: string): void
}

export const systemTimers: Timers = {
  after(ms, callback) {
    const timer = setTimeout(callback, ms)
    return () => clearTimeout(timer)
  },
}
