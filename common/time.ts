import { DAY, HOUR, MINUTE, SECOND } from './clock.js'
import { Refusal } from './errors.js'
import { quote } from './text.js'
import { instantOf, type WallTime, wallTimeAt } from './zones.js'

const DATE = /(?<year>\d{4})[-/.](?<month>\d{1,2})[-/.](?<day>\d{1,2})/.source
const CLOCK = /(?<hour>\d{1,2}):(?<minute>\d{2})(?::(?<second>\d{2})(?:[.,](?<fraction>\d+))?)? ?(?<half>[ap]m)?/.source
const OFFSET = /(?<utc>z|utc|gmt)?(?:(?<sign>[+-])(?<offsetHours>\d{1,2})(?::?(?<offsetMinutes>\d{2}))?)?/.source
const WRITTEN_TIME = new RegExp(`^${DATE}(?:[t ]${CLOCK} ?${OFFSET})?$`, 'i')
const EXAMPLE = 'Write it like "2027-06-05 22:00" or "2027-06-05T22:00:00+02:00"'

// As seconds this is the year 5138 and as milliseconds 1973, so no plausible time is read in the wrong unit.
const SMALLEST_MILLISECONDS = 1e11
// Below this (1973) a number is more likely a year, a date such as 20270605, or a delay.
const SMALLEST_SECONDS = 1e8
const YEAR_5000 = Date.UTC(5000, 0)

/** Reads a time as people write it. One without an offset is taken in `zone`. */
export function readTime(input: unknown, zone: string, field: string): number {
  return readWrittenTime(input, zone, field).instant
}

/** Also gives the wall-clock time that was meant, which is not the instant's own when summer time skips it. */
export function readWrittenTime(input: unknown, zone: string, field: string): { instant: number; wall: WallTime } {
  const refuse = (cause: string): never => {
    throw new Refusal('invalid_time', `${field}: ${quote(input)} ${cause}. ${EXAMPLE}`, { field })
  }
  const exactly = (instant: number): { instant: number; wall: WallTime } => ({
    instant,
    wall: wallTimeAt(instant, zone),
  })
  if (typeof input !== 'string' && typeof input !== 'number') return refuse('is not a time')
  const text = String(input)
    .trim()
    .replace(/\s+/g, ' ')
    .replace(/[\u2010-\u2015\u2212]/g, '-')

  if (/^\d+(\.\d+)?$/.test(text)) {
    const number = Number(text)
    const instant = Math.round(number < SMALLEST_MILLISECONDS ? number * SECOND : number)
    if (number < SMALLEST_SECONDS || instant >= YEAR_5000) refuse('is not epoch seconds or milliseconds')
    return exactly(instant)
  }
  if (/^\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b/.test(text)) refuse('is ambiguous: put the year first, then month and day')
  const parts = WRITTEN_TIME.exec(text)?.groups ?? refuse('is not a time')
  const wall = wallTimeOf(parts, refuse)
  if (!parts.utc && !parts.sign) return { instant: instantOf(wall, zone), wall }

  const hours = Number(parts.offsetHours ?? 0)
  const minutes = Number(parts.offsetMinutes ?? 0)
  if (hours > 14 || minutes > 59) refuse('has an offset that does not exist')
  return exactly(wall - (parts.sign === '-' ? -1 : 1) * (hours * 60 + minutes) * MINUTE)
}

function wallTimeOf(parts: Record<string, string | undefined>, refuse: (cause: string) => never): WallTime {
  const part = (name: string): number => Number(parts[name] ?? 0)
  if (part('year') < 1970 || part('year') >= 5000) refuse('is not between the years 1970 and 4999')
  if (part('month') < 1 || part('month') > 12) refuse(`does not exist: there is no month ${part('month')}`)
  const days = daysInMonth(part('year'), part('month') - 1)
  if (part('day') < 1 || part('day') > days) refuse(`does not exist: that month has ${days} days`)
  if (part('hour') > (parts.half ? 12 : 23) || part('minute') > 59 || part('second') > 59) {
    refuse('does not exist: a day runs from 00:00:00 to 23:59:59')
  }
  const hour = parts.half ? (part('hour') % 12) + (parts.half.toLowerCase() === 'pm' ? 12 : 0) : part('hour')
  const milliseconds = Number((parts.fraction ?? '').padEnd(3, '0').slice(0, 3))
  return Date.UTC(part('year'), part('month') - 1, part('day'), hour, part('minute'), part('second'), milliseconds)
}

/** `month` counts from 0 and may run past the year's end. */
export function daysInMonth(year: number, month: number): number {
  return new Date(Date.UTC(year, month + 1, 0)).getUTCDate()
}

let latest = { minute: 0, text: '1970-01-01T00:00:' }

export function isoTime(instant: number): string {
  // Formatting is slow, and a busy server formats many times of the same minute.
  const rest = Math.floor(instant) % MINUTE
  const minute = Math.floor(instant) - rest
  if (!(rest >= 0)) return new Date(instant).toISOString()
  if (minute !== latest.minute) latest = { minute, text: new Date(minute).toISOString().slice(0, -7) }
  const digits = String((100_000 + rest) | 0)
  return `${latest.text}${digits.slice(1, 3)}.${digits.slice(3)}Z`
}

export function timeOrNull(instant: number | null | undefined): string | null {
  return typeof instant === 'number' ? isoTime(instant) : null
}

/** For people, such as `Mon 1 Mar 14:05`. */
export function localTime(instant: number, zone: string): string {
  const [weekday, day, month, , time] = new Date(wallTimeAt(instant, zone)).toUTCString().split(/,? /)
  return `${weekday} ${Number(day)} ${month} ${time?.slice(0, 5)}`
}

export function durationInWords(ms: number): string {
  const units = [
    [DAY, 'days'],
    [HOUR, 'hours'],
    [MINUTE, 'minutes'],
  ] as const
  const [size, name] = units.find(([each]) => ms >= 2 * each) ?? [SECOND, 'seconds']
  return `${Number((ms / size).toFixed(1))} ${name}`
}
