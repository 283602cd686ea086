import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Schedule, Timing } from '../../client/records'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'
import { useRereading } from './guard-fields'

const REPEATS: Choice[] = [
  ['', 'Once'],
  ['hourly', 'Hourly'],
  ['daily', 'Daily'],
  ['days', 'On chosen days of the week'],
  ['sun', 'By the sun'],
  ['weekly', 'Weekly'],
  ['monthly', 'Monthly'],
  ['cron', 'By a cron line'],
]
/** With their numbers in a cron line. */
const DAYS = Object.entries({ Mon: 1, Tue: 2, Wed: 3, Thu: 4, Fri: 5, Sat: 6, Sun: 0 })
const WORKDAYS = [1, 2, 3, 4, 5]

function wallTime({ time, timezone }: Timing): string | undefined {
  return time && new Date(time).toLocaleString('sv-SE', { timeZone: timezone }).replace(' ', 'T')
}

/** What a cron line says, if it is of the kind that the choice of days makes. */
function chosenDays(cron = ''): { clock: string; days: number[] } | undefined {
  const [, minute, hour, days] = /^(\d\d?) (\d\d?) \* \* ([0-6](?:,[0-6])*)$/.exec(cron) ?? []
  if (!minute || !hour || !days) return undefined
  return { clock: `${hour.padStart(2, '0')}:${minute.padStart(2, '0')}`, days: days.split(',').map(Number) }
}

function cronForDays(values: Values): string | undefined {
  const [hour, minute] = values.text('clock')?.split(':').map(Number) ?? []
  const days = DAYS.filter(([name]) => values.isOn(name)).map(([, number]) => number)
  return hour === undefined || days.length === 0 ? undefined : `${minute} ${hour} * * ${days.join()}`
}

function readSun(values: Values): Partial<Timing> {
  const days = DAYS.filter(([name]) => values.isOn(name)).map(([name]) => name.toLowerCase())
  const offset = Math.round(readSeconds(values, 'offset') ?? 0) * (values.raw('side') === 'before' ? -1 : 1)
  const sun = days.length > 0 ? values.raw('sun') : undefined
  return {
    sun,
    offset: offset || undefined,
    days: days.length < 7 ? days : undefined,
    location: values.text('location'),
  }
}

export function hasRuns({ time, cron, sun }: Timing): boolean {
  return (time ?? cron ?? sun) !== undefined
}

export function readTiming(values: Values, old: Timing | undefined): Timing {
  const repeat = values.text('repeat')
  const byCron = { cron: repeat === 'days' ? cronForDays(values) : values.text('cron') }
  return {
    ...(repeat === 'cron' || repeat === 'days' ? byCron : { time: values.text('time'), recurring: repeat }),
    location: old?.location,
    ...(repeat === 'sun' && { ...readSun(values), recurring: undefined }),
    timezone: values.text('timezone') ?? 'UTC',
    endAfter: values.number('endAfter'),
    graceSeconds: old?.graceSeconds,
  }
}

export function TimingFields({ schedule }: { schedule: Schedule | undefined }): VNode {
  const [old] = useState(schedule?.schedule)
  const chosen = chosenDays(old?.cron)
  const [repeat, setRepeat] = useState(old?.sun ? 'sun' : chosen ? 'days' : old?.cron ? 'cron' : (old?.recurring ?? ''))
  const element = useRereading(repeat)
  return (
    <div class="stack" ref={element}>
      <Row>
        <Field label="Repeat" name="repeat" value={repeat} choices={REPEATS} onChange={setRepeat} />
        {repeat === 'cron' && (
          <Field
            key="cron"
            label="Cron line"
            name="cron"
            value={old?.cron}
            required
            hint="Such as 0 22 * * 1-5, or AWS's cron(…) or rate(…)"
          />
        )}
        {repeat === 'days' && <Field key="clock" label="At" name="clock" type="time" value={chosen?.clock} required />}
        {repeat === 'sun' && (
          <Field
            key="sun"
            label="At"
            name="sun"
            value={old?.sun ?? 'sunrise'}
            choices={['dawn', 'sunrise', 'sunset', 'dusk']}
          />
        )}
        {!['cron', 'days', 'sun'].includes(repeat) && (
          <Field
            key="time"
            label={repeat ? 'First run' : 'Time'}
            name="time"
            type="datetime-local"
            value={schedule?.wallTime ?? (old && wallTime(old))}
            required
          />
        )}
      </Row>
      {repeat === 'sun' && (
        <Row>
          <Field
            label="Offset (minutes)"
            name="offset"
            type="number"
            value={inMinutes(old?.offset && Math.abs(old.offset))}
          />
          <Field
            label="Before or after"
            name="side"
            value={(old?.offset ?? 0) < 0 ? 'before' : 'after'}
            choices={['after', 'before']}
          />
          <Field
            label="Location"
            name="location"
            value={old?.location}
            placeholder="52.52,13.40"
            hint="Latitude and longitude. Empty is the server's."
          />
        </Row>
      )}
      {(repeat === 'days' || repeat === 'sun') && (
        <fieldset class="days" key={repeat}>
          <legend class="label">Days</legend>
          {DAYS.map(([name, number]) => (
            <Check
              key={name}
              label={name}
              name={name}
              isOn={
                repeat === 'sun'
                  ? (old?.days?.includes(name.toLowerCase()) ?? true)
                  : (chosen?.days ?? WORKDAYS).includes(number)
              }
            />
          ))}
        </fieldset>
      )}
      <Row>
        <Field
          label="Time zone"
          name="timezone"
          value={old?.timezone ?? Intl.DateTimeFormat().resolvedOptions().timeZone}
          required
          suggestions={Intl.supportedValuesOf('timeZone')}
        />
        {repeat && <Field label="End after (days)" name="endAfter" type="number" value={old?.endAfter} />}
      </Row>
    </div>
  )
}
