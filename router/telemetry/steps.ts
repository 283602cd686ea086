import { DAY, HOUR, MINUTE } from '../../common/clock.js'
import { instantOf, offsetAt, type WallTime } from '../../common/zones.js'

export const STEPS = ['minute', 'hour', 'day', 'month'] as const
export type Step = (typeof STEPS)[number]

export const NOMINAL_MS: Record<Step, number> = { minute: MINUTE, hour: HOUR, day: DAY, month: 30 * DAY }

/** A zone's hours, days and months, for one run over many times. Asking the zone is slow, so the answers are kept. */
export class Calendar {
  readonly #zone: string
  readonly #offsets = new Map<number, number>()
  readonly #instants = new Map<WallTime, number>()

  constructor(zone: string) {
    this.#zone = zone
  }

  startOf(time: number, step: Step): number {
    return this.#edge(time, step, 0)
  }

  /** The start of the next. */
  endOf(time: number, step: Step): number {
    return this.#edge(time, step, 1)
  }

  #edge(time: number, step: Step, ahead: number): number {
    if (step === 'minute') return (Math.floor(time / MINUTE) + ahead) * MINUTE
    const wall = time + this.#offsetAt(time)
    // An hour that the clocks show twice is two steps.
    if (step === 'hour') return time - (wall % HOUR) + ahead * HOUR
    if (step === 'day') return this.#instantOf((Math.floor(wall / DAY) + ahead) * DAY)
    const date = new Date(wall)
    return this.#instantOf(Date.UTC(date.getUTCFullYear(), date.getUTCMonth() + ahead))
  }

  #offsetAt(time: number): number {
    const day = Math.floor(time / DAY) * DAY
    const offset = this.#offsetOn(day)
    return offset === this.#offsetOn(day + DAY) ? offset : this.#offsetOn(time - (time % MINUTE))
  }

  #offsetOn(time: number): number {
    const offset = this.#offsets.get(time) ?? offsetAt(time, this.#zone)
    this.#offsets.set(time, offset)
    return offset
  }

  #instantOf(wall: WallTime): number {
    const instant = this.#instants.get(wall) ?? instantOf(wall, this.#zone)
    this.#instants.set(wall, instant)
    return instant
  }
}
