import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import type { Schedule, Timing } from '../../client/records'
import { Field, type Values } from '../../ui/form'
import { changedKeys, RecordForm } from '../../ui/record-form'
import { ActionFields, askBeforeTakingOver, readAction } from './action-fields'
import { Preview, Upcoming } from './preview'
import { readTiming, TimingFields } from './timing-fields'
import { fieldToResend, NewSecret } from './webhook'

export function ScheduleForm({ schedule, onDone }: { schedule?: Schedule; onDone(): void }): VNode {
  const old = schedule?.schedule
  /** Only while it differs from the stored one. */
  const [timing, setTiming] = useState<Timing>()
  const [secret, setSecret] = useState<string>()
  if (secret) return <NewSecret secret={secret} />
  const read = (values: Values): object => {
    const when = readTiming(values, old)
    if (!when.time && !when.cron) throw new Error('Choose at least one day')
    return { name: values.text('name') ?? null, schedule: when, ...readAction(values, schedule) }
  }
  const follow = (values: Values): void => {
    const typed = readTiming(values, old)
    setTiming(changedKeys(readTiming(values.opened, old), typed).length > 0 ? typed : undefined)
  }
  return (
    <RecordForm<Schedule>
      stored={schedule}
      route={schedule ? path`/schedules/${schedule.scheduleId}` : '/schedules'}
      isRepeatable
      read={read}
      resent={fieldToResend(schedule)}
      beforeChange={askBeforeTakingOver}
      onInput={follow}
      onSaved={({ webhook }) => (webhook?.secret ? setSecret(webhook.secret) : onDone())}
    >
      <Field label="Name" name="name" value={schedule?.name} />
      <TimingFields schedule={schedule} />
      {timing && (timing.time || timing.cron) && <Preview timing={timing} />}
      {!timing && schedule?.status === 'active' && <Upcoming schedule={schedule} />}
      <ActionFields value={schedule} />
    </RecordForm>
  )
}
