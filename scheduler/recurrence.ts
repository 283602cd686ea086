import { DAY, HOUR, SECOND } from '../common/clock.js'
import { daysInMonth } from '../common/time.js'
import { instantOf, type WallTime } from '../common/zones.js'
import { nextCronRun, withinYears } from './cron.js'
import { nextSunRun } from './sun-timing.js'
import type { Timing } from './timing.js'

/** The longest that each period can be, so that counting from an estimate never starts too late. */
const LONGEST = { daily: DAY, weekly: 7 * DAY, monthly: 31 * DAY }

/** The first occurrence after `after`, if there is one. */
export function nextOccurrence(timing: Timing, after: number): number | undefined {
  if (after < timing.firstRunAt) return timing.firstRunAt
  const next = nextRepeat(timing, after)
  return next !== undefined && next < (timing.endsAt ?? Number.POSITIVE_INFINITY) ? next : undefined
}

export function* occurrencesAfter(timing: Timing, after: number): Generator<number> {
  for (let at = nextOccurrence(timing, after); at !== undefined; at = nextOccurrence(timing, at)) yield at
}

/** The newest occurrence up to `now`, given one that is known to be. It does not walk through years of a long gap. */
export function latestOccurrence(timing: Timing, known: number, now: number): number {
  for (let back = SECOND; ; back *= 4) {
    const from = Math.max(known, Math.min(now, timing.endsAt ?? now) - back)
    let latest = from === known ? known : undefined
    for (const at of occurrencesAfter(timing, from)) {
      if (at > now) break
      latest = at
    }
    if (latest !== undefined) return latest
  }
}

function nextRepeat(timing: Timing, after: number): number | undefined {
  const { cron, line = cron, years, recurring, timezone, firstRunAt, firstWall } = timing
  const every = (ms: number): number => firstRunAt + (Math.floor((after - firstRunAt) / ms) + 1) * ms
  if (timing.sun) return nextSunRun(timing.sun, timezone, after)
  if (timing.everyMs) return every(timing.everyMs)
  if (line) return withinYears(years, timezone, after, (from) => nextCronRun(line, timezone, from, firstRunAt))
  if (!recurring) return undefined
  if (recurring === 'hourly') return every(HOUR)
  for (let count = Math.max(1, Math.floor((after - firstRunAt) / LONGEST[recurring])); ; count++) {
    const wall = recurring === 'monthly' ? monthsLater(firstWall, count) : firstWall + count * LONGEST[recurring]
    if (wall < after - DAY) continue
    const instant = instantOf(wall, timezone)
    if (instant > after) return instant
  }
}

/** The 31st becomes the last day of a shorter month. */
function monthsLater(wall: WallTime, months: number): WallTime {
  const date = new Date(wall)
  const [year, month] = [date.getUTCFullYear(), date.getUTCMonth() + months]
  return date.setUTCFullYear(year, month, Math.min(date.getUTCDate(), daysInMonth(year, month)))
}
