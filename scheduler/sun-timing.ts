import { DAY, SECOND } from '../common/clock.js'
import { noonNear, type Place, type SunEvent, sunTime } from '../common/sun.js'
import { WEEKDAYS, type Weekday } from '../common/time-of-day.js'
import { wallTimeAt } from '../common/zones.js'

/** Near a pole the sun rises on few days of a year, and those may be the wrong weekdays for years. */
const DAYS_SOUGHT = 8 * 366

export interface SunTiming {
  event: SunEvent
  /** Seconds. */
  offset: number
  days?: Weekday[] | undefined
  /** The schedule's own, or else the server's as it was at the last start. */
  place: Place
}

/** A run belongs to the day of its noon, even if the sun sets after midnight or an offset takes it there. */
export function nextSunRun({ event, offset, days, place }: SunTiming, zone: string, after: number): number | undefined {
  const first = noonNear(after - offset * SECOND, place) - DAY
  for (let noon = first; noon < first + DAYS_SOUGHT * DAY; noon += DAY) {
    if (days && !days.includes(WEEKDAYS.at(new Date(wallTimeAt(noon, zone)).getUTCDay() - 1) as Weekday)) continue
    const time = sunTime(event, noon, place)
    if (time !== undefined && time + offset * SECOND > after) return time + offset * SECOND
  }
  return undefined
}
