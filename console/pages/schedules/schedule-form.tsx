import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, me, path } from '../../client/api'
import type { Schedule, Timing } from '../../client/records'
import { type Choice, Field, Form, Row, type Values } from '../../ui/form'
import { ActionFields, readAction } from './action-fields'
import { Preview } from './preview'
import { NewSecret } from './webhook'

const REPEATS: Choice[] = [
  ['', 'Once'],
  ['hourly', 'Hourly'],
  ['daily', 'Daily'],
  ['weekly', 'Weekly'],
  ['monthly', 'Monthly'],
  ['cron', 'By a cron line'],
]

function wallTime({ time, timezone }: Timing): string | undefined {
  return time && new Date(time).toLocaleString('sv-SE', { timeZone: timezone }).replace(' ', 'T')
}

function readTiming(values: Values, old: Timing | undefined): Timing {
  const repeat = values.text('repeat')
  const when = repeat === 'cron' ? { cron: values.text('cron') } : { time: values.text('time'), recurring: repeat }
  return {
    ...when,
    timezone: values.text('timezone') ?? 'UTC',
    endAfter: values.number('endAfter'),
    graceSeconds: old?.graceSeconds,
  }
}

export function ScheduleForm({ schedule, onDone }: { schedule?: Schedule; onDone(): void }): VNode {
  const old = schedule?.schedule
  const [repeat, setRepeat] = useState(old?.cron ? 'cron' : (old?.recurring ?? ''))
  const [timing, setTiming] = useState(old)
  const [isRetimed, setRetimed] = useState(!schedule)
  const [secret, setSecret] = useState<string>()
  if (secret) return <NewSecret secret={secret} />
  const save = (values: Values): Promise<Schedule> => {
    // Sending a cron line again would start its days afresh.
    const body = {
      name: values.text('name') ?? null,
      schedule: isRetimed ? readTiming(values, old) : undefined,
      ...readAction(values, schedule),
    }
    return schedule ? call('PATCH', path`/schedules/${schedule.scheduleId}`, body) : call('POST', '/schedules', body)
  }
  return (
    <Form
      submit="Save"
      onSubmit={(values) =>
        save(values).then(({ webhook }) => (webhook?.secret ? setSecret(webhook.secret) : onDone()))
      }
      onInput={(values) => isRetimed && setTiming(readTiming(values, old))}
    >
      <Field label="Name" name="name" value={schedule?.name} />
      <div class="stack" onInput={() => setRetimed(true)}>
        <Row>
          <Field label="Repeat" name="repeat" value={repeat} choices={REPEATS} onChange={setRepeat} />
          {repeat === 'cron' ? (
            <Field
              key="cron"
              label="Cron line"
              name="cron"
              value={old?.cron}
              required
              hint="Such as 0 22 * * 1-5, or AWS's cron(…) or rate(…)"
            />
          ) : (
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
        <Row>
          <Field
            label="Time zone"
            name="timezone"
            value={old?.timezone ?? me.value?.server.timezone}
            required
            suggestions={Intl.supportedValuesOf('timeZone')}
          />
          {repeat && <Field label="End after (days)" name="endAfter" type="number" value={old?.endAfter} />}
        </Row>
      </div>
      {timing && (timing.time || timing.cron) && <Preview timing={timing} isWorded />}
      <ActionFields value={schedule} />
    </Form>
  )
}
