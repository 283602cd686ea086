import { Cron } from 'croner'
import { DAY, HOUR } from '../common/clock.js'
import { messageOf, Refusal } from '../common/errors.js'
import { own } from '../common/json.js'
import { printable, quote } from '../common/text.js'
import { instantOf, offsetAt, offsetChangeBetween, type WallTime, wallTimeAt } from '../common/zones.js'

/*
 * croner only finds the next wall-clock time that a line matches, as if summer time did not exist. What that means
 * in a zone is decided here, since the library's own handling repeats and skips runs around a change.
 */

const NICKNAMES = {
  '@hourly': '0 * * * *',
  '@daily': '0 0 * * *',
  '@midnight': '0 0 * * *',
  '@weekly': '0 0 * * 0',
  '@monthly': '0 0 1 * *',
  '@yearly': '0 0 1 1 *',
  '@annually': '0 0 1 1 *',
}
/** The calendar has repeated by then, so a line that always falls into a gap ends the search. */
const SEARCH_MS = 50 * 366 * DAY
const MAX_CACHED = 1000
const parsed = new Map<string, Cron>()
/** The highest value of each field, counted from the last. */
const HIGHEST = [7, 12, 31, 23, 59, 59]

/** In other crons ? means "any" and 5/15 means 5-59/15. croner can take the one for "now", and refuses the other. */
function forCroner(line: string): string {
  const fields = line.replaceAll('?', '*').split(' ')
  return fields
    .map((field, index) => field.replace(/(?<=^|,)(\w+)\//g, `$1-${HIGHEST[fields.length - 1 - index]}/`))
    .join(' ')
}

function parse(line: string): Cron {
  const cron = parsed.get(line) ?? new Cron(forCroner(line), { utcOffset: 0 })
  if (parsed.size >= MAX_CACHED) parsed.clear()
  parsed.set(line, cron)
  return cron
}

function nextWall(line: string, after: WallTime): WallTime | undefined {
  return parse(line).nextRun(new Date(after))?.getTime()
}

function refuse(typed: string, cause: string): never {
  const example = 'A good line is "0 22 * * 1-5": minute, hour, day of the month, month, day of the week'
  throw new Refusal('invalid_schedule', `The cron line ${quote(typed)} ${cause}. ${example}`, {
    field: 'schedule.cron',
  })
}

/**
 * AWS's six fields end with the year and ours start with the second. AWS needs a ? in one of its two day fields, which
 * are our month and hour. For such a line, this says how to write each meaning.
 */
export function ambiguityOf(line: string): string | undefined {
  const [minute, hour, day, month, weekday = '', year] = line.split(' ')
  if (year === undefined || !(weekday === '?' || (day === '?' && month !== '?' && year === '*'))) return undefined
  // AWS's Sunday is 1.
  const ourWeekday = weekday.replace(/(?<![/#\d])[1-7]/g, (number) => String(Number(number) - 1))
  const [asOnAws, secondsFirst] = [[minute, hour, day, month, ourWeekday].join(' '), line].map((meaning) =>
    quote(meaning.replaceAll('?', '*')),
  )
  return `has two meanings. For AWS's, with the minute first and the year last, write five fields: ${asOnAws}, or put it in cron(…). For seconds first, write ${secondsFirst}`
}

/** The line in its plain form, or a refusal that says what is wrong with it. A `stored` line may stay ambiguous. */
export function readCron(typed: string, now: number, stored?: string): string {
  const tidy = typed
    .trim()
    .replace(/\s+/g, ' ')
    .replace(/[\u2010-\u2015\u2212]/g, '-')
  const line = own(NICKNAMES, tidy.toLowerCase()) ?? tidy
  const fields = line.split(' ').length
  if (fields !== 5 && fields !== 6) refuse(typed, `has ${fields} fields, not five, or six with seconds first`)
  // croner would take a line with a colon for a date.
  if (!/^[\w*?,/# -]+$/.test(line)) refuse(typed, 'has a character that cron does not use')
  const ambiguity = line !== stored && ambiguityOf(line)
  if (ambiguity) refuse(typed, ambiguity)
  checkFires(typed, line, now)
  return line
}

export function checkFires(typed: string, line: string, now: number): void {
  let first: WallTime | undefined
  try {
    first = nextWall(line, now)
  } catch (error) {
    refuse(typed, `is not valid: ${printable(messageOf(error).replace(/^CronPattern: /, ''))}`)
  }
  if (first === undefined) refuse(typed, 'never fires: there is no such day')
}

/** The first of the times that `next` gives which is in one of the years, if there are any to keep to. */
export function withinYears(
  years: number[] | undefined,
  zone: string,
  after: number,
  next: (after: number) => number | undefined,
): number | undefined {
  for (let at = next(after); at !== undefined; ) {
    const year = new Date(wallTimeAt(at, zone)).getUTCFullYear()
    const allowed = years ? years.find((each) => each >= year) : year
    if (allowed === year) return at
    at = allowed === undefined ? undefined : next(instantOf(Date.UTC(allowed, 0), zone) - 1)
  }
  return undefined
}

function runsEveryHour(line: string): boolean {
  return /^(\*|\?|[*0]\/1|0-23)$/.test(line.split(' ').at(-4) ?? '')
}

function followsWallClock(line: string): boolean {
  return !runsEveryHour(line) && !/[*?/]/.test(line.split(' ').at(-5) ?? '')
}

/** The first occurrence after `now`, and the wall-clock time that it stands for, which summer time may have skipped. */
export function firstCronRun(line: string, zone: string, now: number): { instant: number; wall: WallTime } {
  if (followsWallClock(line)) {
    const wall = nextWallToRun(line, zone, now) as WallTime
    return { instant: instantOf(wall, zone), wall }
  }
  const instant = nextByElapsedTime(line, zone, now)
  if (instant === undefined) refuse(line, `never fires: summer time in ${zone} skips it`)
  return { instant, wall: wallTimeAt(instant, zone) }
}

/** The first occurrence after `after`, which is not before the first run. */
export function nextCronRun(line: string, zone: string, after: number, firstRunAt: number): number | undefined {
  if (followsWallClock(line)) {
    const wall = nextWallToRun(line, zone, after)
    return wall === undefined ? undefined : instantOf(wall, zone)
  }
  if (!runsEveryHour(line)) return nextByElapsedTime(line, zone, after)
  // Where the clocks move by half an hour, staying on the hour would break the spacing.
  const phase = offsetAt(firstRunAt, zone)
  return nextByElapsedTime(line, zone, after, (offset) => offset - ((offset - phase) % HOUR))
}

/** Each wall-clock time runs once, even if the clocks skip or repeat it. */
function nextWallToRun(line: string, zone: string, after: number): WallTime | undefined {
  let wall = nextWall(line, wallTimeAt(after, zone))
  while (wall !== undefined && instantOf(wall, zone) <= after) wall = nextWall(line, wall)
  return wall
}

/** Each moment at which the clocks show a matching time runs, so a repeated hour runs twice and a skipped one never. */
function nextByElapsedTime(
  line: string,
  zone: string,
  after: number,
  adjust = (offset: number): number => offset,
): number | undefined {
  for (let from = after; from < after + SEARCH_MS; ) {
    const offset = offsetAt(from + 1, zone)
    const wall = nextWall(line, from + adjust(offset))
    if (wall === undefined) return undefined
    const instant = wall - adjust(offset)
    // The clocks change at most once in a day. Further off, the same offset can hide two changes.
    const horizon = Math.min(instant, from + DAY)
    if (offsetAt(horizon, zone) !== offset) from = offsetChangeBetween(from + 1, horizon, zone) - 1
    else if (horizon === instant) return instant
    else from = Math.max(from + DAY / 2, instant - DAY)
  }
  return undefined
}
