export type Cancel = () => void

/** All the time that the server knows of. Tests pass their own. */
export interface Clock {
  /** Wall-clock milliseconds since 1970. It can jump either way. */
  now(): number
  /** Milliseconds from any point, which never jump. Without it, no jump of the wall clock is noticed. */
  elapsed?(): number
  /** Calls back once `ms` have elapsed, whatever the wall clock does meanwhile. */
  after(ms: number, callback: () => void): Cancel
  everySecond(callback: () => void): Cancel
}

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR
