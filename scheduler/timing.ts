import { DAY } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { Closed, type Complete, OneOf, WrittenTime } from '../common/shapes.js'
import { PLACE_EXAMPLE, type Place, readPlace, SUN_EVENTS } from '../common/sun.js'
import { quote } from '../common/text.js'
import { isoTime, readWrittenTime } from '../common/time.js'
import { WEEKDAYS } from '../common/time-of-day.js'
import { type Static, Type } from '../common/typebox.js'
import { instantOf, readZone, type WallTime, wallTimeAt } from '../common/zones.js'
import type { Locale } from '../router/guards/windows.js'
import { readAwsExpression } from './aws-expressions.js'
import { ambiguityOf, checkFires, firstCronRun, readCron, withinYears } from './cron.js'
import { nextSunRun, type SunTiming } from './sun-timing.js'

const DEFAULT_GRACE_SECONDS = 3600
/** The sun's times move from day to day, and a run must not slip in before the end for that. */
const SUN_DRIFT_MS = DAY / 2
const PERIODS = ['hourly', 'daily', 'weekly', 'monthly'] as const

export const TimingInput = Closed({
  time: Type.Optional(WrittenTime),
  recurring: Type.Optional(OneOf(PERIODS)),
  cron: Type.Optional(
    Type.String({
      maxLength: 500,
      description: "Five fields, six with seconds first, or AWS's cron(…), rate(…) or at(…)",
    }),
  ),
  sun: Type.Optional(OneOf(SUN_EVENTS)),
  offset: Type.Optional(
    Type.Integer({ minimum: -43_200, maximum: 43_200, description: 'Seconds after the sun, or before it if negative' }),
  ),
  days: Type.Optional(Type.Array(OneOf(WEEKDAYS), { minItems: 1, description: 'For "sun". Every day unless given' })),
  location: Type.Optional(
    Type.String({ maxLength: 100, description: "Such as 52.52,13.40. The default is the server's" }),
  ),
  timezone: Type.Optional(Type.String({ description: "An IANA name. The default is the server's" })),
  endAfter: Type.Optional(
    Type.Number({ exclusiveMinimum: 0, maximum: 36_500, description: 'Days from the first run' }),
  ),
  graceSeconds: Type.Optional(Type.Number({ minimum: 0, maximum: 315_360_000, description: 'How late a run may be' })),
})
export type TimingInput = Static<typeof TimingInput>

/** When a schedule runs. */
export interface Timing {
  recurring?: (typeof PERIODS)[number] | undefined
  /** As it is shown. */
  cron?: string | undefined
  /** What a `cron(…)` of AWS's comes to. */
  line?: string
  years?: number[] | undefined
  /** For a `rate(…)`. */
  everyMs?: number
  sun?: SunTiming
  /** Its own, for the sun in its timing and its guards. */
  location?: Place | undefined
  timezone: string
  endAfter?: number | undefined
  graceSeconds: number
  firstRunAt: number
  /** The wall-clock time that recurs. It differs from the first run's if summer time skipped that. */
  firstWall: WallTime
  /** No run is at or after this. */
  endsAt?: number | undefined
}

/** `now` is where a cron line starts. `stored` is the timing that this one replaces. */
export function readTiming(input: TimingInput, server: Locale, now: number, stored?: Timing): Timing {
  const { time, recurring, endAfter, graceSeconds = DEFAULT_GRACE_SECONDS } = input
  if (
    [time, input.cron, input.sun].filter((form) => form !== undefined).length !== 1 ||
    (recurring && time === undefined)
  ) {
    const forms =
      '{"time": "2027-06-05 22:00"}, the same with "recurring": "daily", {"sun": "sunrise"}, or {"cron": "0 22 * * *"}'
    throw new Refusal('invalid_schedule', `"schedule" must be one of ${forms}`, { field: 'schedule' })
  }
  const timezone = input.timezone === undefined ? server.zone : readZone(input.timezone)
  const location =
    input.location === undefined
      ? undefined
      : (readPlace(input.location) ?? refuse('location', `must be ${PLACE_EXAMPLE}, not ${quote(input.location)}`))
  for (const part of ['offset', 'days'] as const)
    if (!input.sun && input[part] !== undefined) refuse(part, 'goes only with "sun"')
  const { instant, wall, ...repeat }: Start = input.sun
    ? readSunStart(input, location ?? server.place, timezone, now)
    : readStart(input, timezone, now, stored)
  // Calendar days, so that seven daily runs stay seven when one of the days has 23 hours.
  const endsAt =
    endAfter &&
    (recurring === 'hourly' || repeat.everyMs
      ? instant + endAfter * DAY
      : instantOf(wall + Math.round(endAfter * DAY) - (input.sun ? SUN_DRIFT_MS : 0), timezone))
  return {
    recurring,
    ...repeat,
    location,
    timezone,
    endAfter,
    graceSeconds,
    firstRunAt: instant,
    firstWall: wall,
    endsAt,
  }
}

type Start = Pick<Timing, 'cron' | 'line' | 'years' | 'everyMs' | 'sun'> & { instant: number; wall: WallTime }

function refuse(part: string, complaint: string): never {
  throw new Refusal('invalid_schedule', `"schedule.${part}" ${complaint}`, { field: `schedule.${part}` })
}

function readSunStart(input: TimingInput, place: Place | undefined, zone: string, now: number): Start {
  const { sun: event = 'sunrise', offset = 0 } = input
  if (!place) refuse('sun', `needs a place. Set SIGNALBOX_LOCATION, or the schedule's "location", to ${PLACE_EXAMPLE}`)
  const sun = { event, offset, days: input.days && WEEKDAYS.filter((day) => input.days?.includes(day)), place }
  const instant = nextSunRun(sun, zone, now) ?? refuse('sun', `has no run ahead: there is no ${event} at that place`)
  return { sun, instant, wall: wallTimeAt(instant, zone) }
}

function readStart({ time, cron: typed }: TimingInput, zone: string, now: number, stored: Timing | undefined): Start {
  const aws = readAwsExpression(typed ?? String(time))
  if (aws?.kind === 'at') return readWrittenTime(aws.time, zone, typed ? 'schedule.cron' : 'schedule.time')
  if (typed === undefined) return readWrittenTime(time, zone, 'schedule.time')
  if (!aws) {
    const cron = readCron(typed, now, stored?.cron)
    return { cron, ...firstCronRun(cron, zone, now) }
  }
  if (aws.kind === 'rate') {
    const instant = now + aws.everyMs
    return { cron: aws.text, everyMs: aws.everyMs, instant, wall: wallTimeAt(instant, zone) }
  }
  const { text, line, years } = aws
  checkFires(typed, line, now)
  const first = withinYears(years, zone, now, (after) => firstCronRun(line, zone, after).instant)
  if (first === undefined) {
    throw new Refusal('invalid_schedule', `${quote(typed)} has no run ahead in its years`, { field: 'schedule.cron' })
  }
  return { cron: text, line, years, ...firstCronRun(line, zone, first - 1) }
}

export function timingView(timing: Timing): Complete<TimingInput> {
  const { recurring, cron, sun, location, timezone, endAfter, graceSeconds, firstRunAt } = timing
  return {
    ...{ time: cron || sun ? undefined : isoTime(firstRunAt), recurring, cron },
    ...{ sun: sun?.event, offset: sun?.offset || undefined, days: sun?.days, location: location?.join(',') },
    ...{ timezone, endAfter, graceSeconds },
  }
}

export function repeats({ recurring, cron, sun }: Timing): boolean {
  return (recurring ?? cron ?? sun) !== undefined
}

/** The input that gives this timing, as a person would write it: with the time on the wall, and no defaults. */
export function writtenTiming(timing: Timing): Complete<TimingInput> {
  const { timezone, firstRunAt, firstWall, graceSeconds } = timing
  const view = timingView(timing)
  // When summer time ends, the wall shows an hour twice.
  const isClear = view.time !== undefined && instantOf(firstWall, timezone) === firstRunAt
  return {
    ...view,
    time: isClear
      ? isoTime(firstWall)
          .replace('T', ' ')
          .replace(/(:00)?\.000Z$|Z$/, '')
      : view.time,
    graceSeconds: graceSeconds === DEFAULT_GRACE_SECONDS ? undefined : graceSeconds,
  }
}

/** The time that recurs, if summer time skipped it on the first day, so that the first run does not show it. */
export function skippedWallTime({ recurring, timezone, firstRunAt, firstWall }: Timing): string | undefined {
  return recurring && wallTimeAt(firstRunAt, timezone) !== firstWall ? isoTime(firstWall).slice(0, 19) : undefined
}

export function timingWarning({ cron = '', line }: Timing): string | undefined {
  const ambiguity = ambiguityOf(line ?? cron)
  return ambiguity && `The cron line ${quote(cron)} runs with seconds first, but ${ambiguity}`
}
