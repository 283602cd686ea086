import { DAY } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { Closed, OneOf, WrittenTime } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { isoTime, readWrittenTime } from '../common/time.js'
import { type Static, Type } from '../common/typebox.js'
import { instantOf, readZone, type WallTime, wallTimeAt } from '../common/zones.js'
import { readAwsExpression } from './aws-expressions.js'
import { ambiguityOf, checkFires, firstCronRun, readCron, withinYears } from './cron.js'

const DEFAULT_GRACE_SECONDS = 3600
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
export function readTiming(input: TimingInput, serverZone: string, now: number, stored?: Timing): Timing {
  const { time, recurring, endAfter, graceSeconds = DEFAULT_GRACE_SECONDS } = input
  if ((time === undefined) === (input.cron === undefined) || (recurring && time === undefined)) {
    const forms = '{"time": "2027-06-05 22:00"}, the same with "recurring": "daily", or {"cron": "0 22 * * *"}'
    throw new Refusal('invalid_schedule', `"schedule" must be one of ${forms}`, { field: 'schedule' })
  }
  const timezone = input.timezone === undefined ? serverZone : readZone(input.timezone)
  const { instant, wall, ...repeat } = readStart(input, timezone, now, stored)
  // Calendar days, so that seven daily runs stay seven when one of the days has 23 hours.
  const endsAt =
    endAfter &&
    (recurring === 'hourly' || repeat.everyMs
      ? instant + endAfter * DAY
      : instantOf(wall + Math.round(endAfter * DAY), timezone))
  return { recurring, ...repeat, timezone, endAfter, graceSeconds, firstRunAt: instant, firstWall: wall, endsAt }
}

type Start = Pick<Timing, 'cron' | 'line' | 'years' | 'everyMs'> & { instant: number; wall: WallTime }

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

export function timingView({ recurring, cron, timezone, endAfter, graceSeconds, firstRunAt }: Timing): object {
  return { time: cron ? undefined : isoTime(firstRunAt), recurring, cron, timezone, endAfter, graceSeconds }
}

/** The time that recurs, if summer time skipped it on the first day, so that the first run does not show it. */
export function skippedWallTime({ recurring, timezone, firstRunAt, firstWall }: Timing): string | undefined {
  return recurring && wallTimeAt(firstRunAt, timezone) !== firstWall ? isoTime(firstWall).slice(0, 19) : undefined
}

export function timingWarning({ cron = '', line }: Timing): string | undefined {
  const ambiguity = ambiguityOf(line ?? cron)
  return ambiguity && `The cron line ${quote(cron)} runs with seconds first, but ${ambiguity}`
}
