import { DAY, HOUR } from '../../common/clock.js'
import { isMorning, noonNear, type Place, SUN_EVENTS, sunBoundary } from '../../common/sun.js'
import type { Edge } from '../../common/time-of-day.js'
import { instantOf, wallTimeAt } from '../../common/zones.js'

export interface Locale {
  zone: string
  place: Place | undefined
}

/** An end before this is late in the night, and not early in the morning. */
const SMALL_HOURS = 3 * HOUR

/**
 * Whether it ends on the day after its start. That must not go by the day's own times: from sunset to 22:00 is no time
 * at all when the sun sets at 22:10, and not nearly a whole day.
 */
function isOvernight(from: Edge, to: Edge): boolean {
  if (typeof from === 'number') return typeof to === 'number' ? to < from : from >= DAY / 2 && isMorning(to)
  if (typeof to === 'number') return to < (isMorning(from) ? SMALL_HOURS : DAY / 2)
  return SUN_EVENTS.indexOf(to) < SUN_EVENTS.indexOf(from)
}

/** `closesAt` is there if it is open. `opensAt` is the next opening, or a time to look again. */
export function windowAt(
  [from, to]: [Edge, Edge],
  now: number,
  { zone, place }: Locale,
): { closesAt: number | undefined; opensAt: number } {
  const today = Math.floor(wallTimeAt(now, zone) / DAY) * DAY
  const noon = place && noonNear(instantOf(today + DAY / 2, zone), place)
  const timeOf = (edge: Edge, days: number): number =>
    typeof edge === 'number'
      ? instantOf(today + days * DAY + edge, zone)
      : sunBoundary(edge, (noon as number) + days * DAY, place as Place)
  const windows = [-2, -1, 0, 1, 2]
    .map((days) => ({ start: timeOf(from, days), end: timeOf(to, days + (isOvernight(from, to) ? 1 : 0)) }))
    .filter(({ start, end }) => start < end)
  return {
    closesAt: windows.find(({ start, end }) => start <= now && now < end)?.end,
    opensAt: windows.find(({ start }) => start > now)?.start ?? today + 2 * DAY,
  }
}
