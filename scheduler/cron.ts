import { Cron } from 'croner'
import { HOUR } from '../common/clock.js'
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
const MAX_CACHED = 1000
const parsed = new Map<string, Cron>()

function parse(line: string): Cron {
  // In other crons ? means "any"; in croner it can mean "now".
  const cron = parsed.get(line) ?? new Cron(line.replaceAll('?', '*'), { utcOffset: 0 })
  if (parsed.size >= MAX_CACHED) parsed.clear()
  parsed.set(line, cron)
  return cron
}

function nextWall(line: string, after: WallTime): WallTime | undefined {
  return parse(line).nextRun(new Date(after))?.getTime()
}

/** The line in its plain form, or a refusal that says what is wrong with it. */
export function readCron(typed: string, now: number): string {
  const tidy = typed
    .trim()
    .replace(/\s+/g, ' ')
    .replace(/[\u2010-\u2015\u2212]/g, '-')
  const line = own(NICKNAMES, tidy.toLowerCase()) ?? tidy
  const refuse = (cause: string): never => {
    const example = 'A good line is "0 22 * * 1-5": minute, hour, day of the month, month, day of the week'
    throw new Refusal('invalid_schedule', `The cron line ${quote(typed)} ${cause}. ${example}`, {
      field: 'schedule.cron',
    })
  }
  const fields = line.split(' ').length
  if (fields !== 5 && fields !== 6) refuse(`has ${fields} fields, not five, or six with seconds first`)
  // croner would take a line with a colon for a date.
  if (!/^[\w*?,/# -]+$/.test(line)) refuse('has a character that cron does not use')
  let first: WallTime | undefined
  try {
    first = nextWall(line, now)
  } catch (error) {
    refuse(`is not valid: ${printable(messageOf(error).replace(/^CronPattern: /, ''))}`)
  }
  if (first === undefined) refuse('never fires: there is no such day')
  return line
}

/** The first occurrence after `after`. `startedAt` is any fixed time of the schedule's life. */
export function nextCronRun(line: string, zone: string, after: number, startedAt: number): number | undefined {
  const [minute = '', hour = ''] = line.split(' ').slice(-5)
  if (/^(\*|\?|\*\/1|0-23)$/.test(hour)) {
    // Where the clocks move by half an hour, staying on the hour would break the spacing.
    const phase = offsetAt(startedAt, zone)
    return nextByElapsedTime(line, zone, after, (offset) => offset - ((offset - phase) % HOUR))
  }
  return /[*/]/.test(minute)
    ? nextByElapsedTime(line, zone, after, (offset) => offset)
    : nextByWallClock(line, zone, after)
}

/** Each wall-clock time runs once, even if the clocks skip or repeat it. */
function nextByWallClock(line: string, zone: string, after: number): number | undefined {
  for (let wall = nextWall(line, wallTimeAt(after, zone)); wall !== undefined; wall = nextWall(line, wall)) {
    const instant = instantOf(wall, zone)
    if (instant > after) return instant
  }
  return undefined
}

/** Each moment at which the clocks show a matching time runs, so a repeated hour runs twice and a skipped one never. */
function nextByElapsedTime(
  line: string,
  zone: string,
  after: number,
  adjust: (offset: number) => number,
): number | undefined {
  for (let from = after; ; ) {
    const offset = offsetAt(from + 1, zone)
    const wall = nextWall(line, from + adjust(offset))
    if (wall === undefined) return undefined
    const instant = wall - adjust(offset)
    // A change soon after `from` can bring back wall-clock times that have just passed.
    const horizon = offsetAt(from + 3 * HOUR, zone) === offset ? instant : Math.min(instant, from + 3 * HOUR)
    if (offsetAt(horizon, zone) === offset) return instant
    from = offsetChangeBetween(from + 1, horizon, zone) - 1
  }
}
