import { type Static, Type } from 'typebox'
import { DAY } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { Closed, OneOf, WrittenTime } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { isoTime, readWrittenTime } from '../common/time.js'
import { instantOf, readZone, type WallTime } from '../common/zones.js'
import { ambiguityOf, firstCronRun, readCron } from './cron.js'

const DEFAULT_GRACE_SECONDS = 3600
const PERIODS = ['hourly', 'daily', 'weekly', 'monthly'] as const

export const TimingInput = Closed({
  time: Type.Optional(WrittenTime),
  recurring: Type.Optional(OneOf(PERIODS)),
  cron: Type.Optional(Type.String({ maxLength: 500, description: 'Five fields, or six with seconds first' })),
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
  cron?: string | undefined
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
  const cron = input.cron === undefined ? undefined : readCron(input.cron, now, stored?.cron)
  const { instant, wall } =
    cron === undefined ? readWrittenTime(time, timezone, 'schedule.time') : firstCronRun(cron, timezone, now)
  // Calendar days, so that seven daily runs stay seven when one of the days has 23 hours.
  const endsAt =
    endAfter &&
    (recurring === 'hourly' ? instant + endAfter * DAY : instantOf(wall + Math.round(endAfter * DAY), timezone))
  return { recurring, cron, timezone, endAfter, graceSeconds, firstRunAt: instant, firstWall: wall, endsAt }
}

export function timingView({ recurring, cron, timezone, endAfter, graceSeconds, firstRunAt }: Timing): object {
  return { time: cron ? undefined : isoTime(firstRunAt), recurring, cron, timezone, endAfter, graceSeconds }
}

export function timingWarning({ cron = '' }: Timing): string | undefined {
  const ambiguity = ambiguityOf(cron)
  return ambiguity && `The cron line ${quote(cron)} runs with seconds first, but ${ambiguity}`
}
