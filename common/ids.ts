import { randomBytes, randomInt } from 'node:crypto'
import type { Clock } from './clock.js'

const TIME_DIGITS = 9
const COUNTER_DIGITS = 4
const LATEST = 36 ** TIME_DIGITS - 1

/** A whole number as text that sorts like the number. */
export function sortable(number: number, base: 10 | 36, digits: number): string {
  // In two halves, since V8 is slow at printing a number above 2³¹.
  const lowDigits = base === 10 ? 8 : 5
  const half = base === 10 ? 10 ** 8 : 36 ** 5
  const low = number % half
  const high = ((number - low) / half) | 0
  return high.toString(base).padStart(digits - lowDigits, '0') + (low | 0).toString(base).padStart(lowDigits, '0')
}

/** A time as text that sorts like the time, and like the ids made at that time. */
export function timeKey(ms: number): string {
  return sortable(Math.min(Math.max(Math.ceil(ms), 0), LATEST), 36, TIME_DIGITS)
}

export function timeOfKey(key: string): number {
  return Number.parseInt(key.slice(0, TIME_DIGITS), 36)
}

/** Makes unique ids that sort by the wall-clock time of their making. */
export class Ids {
  readonly #clock: Clock
  // Sets this process's ids apart from those of other nodes, and of an earlier run at the same wall-clock time.
  readonly #origin = randomBytes(4).toString('hex')
  #time = -1
  #timeKey = ''
  #counter = 0
  #era = ''

  constructor(clock: Clock) {
    this.#clock = clock
  }

  next(): string {
    const now = this.#clock.now()
    if (now !== this.#time) {
      if (now < this.#time) this.#era = randomInt(36 ** 4).toString(36)
      this.#time = now
      this.#timeKey = timeKey(now)
      this.#counter = 0
    }
    return this.#timeKey + (this.#counter++).toString(36).padStart(COUNTER_DIGITS, '0') + this.#origin + this.#era
  }
}

/** Numbers that only rise, whatever the wall clock does, and that roughly agree between nodes. */
export class Sequence {
  readonly #clock: Clock
  #last = 0

  constructor(clock: Clock) {
    this.#clock = clock
  }

  next(): number {
    this.#last = Math.max(this.#last + 1, this.#clock.now() * 1000)
    return this.#last
  }

  /** Keeps later numbers above one that an earlier run or another node gave out. */
  observe(number: number): void {
    if (number > this.#last) this.#last = number
  }
}
