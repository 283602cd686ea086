import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import type { Schedule, Timing } from '../../client/records'
import { Field, type Values } from '../../ui/form'
import { changedKeys, RecordForm } from '../../ui/record-form'
import { capitalised } from '../../ui/words'
import { ActionFields, askBeforeTakingOver, readAction } from './action-fields'
import { GuardFields, readGuards } from './guard-fields'
import { Preview, Upcoming } from './preview'
import { actionInWords, guardsInWords } from './sentences'
import { hasRuns, readTiming, TimingFields } from './timing-fields'
import { timingInWords } from './timing-words'
import { fieldToResend, NewSecret } from './webhook'

export function ScheduleForm({ schedule, onDone }: { schedule?: Schedule; onDone(): void }): VNode {
  const old = schedule?.schedule
  /** Only while it differs from the stored one. */
  const [timing, setTiming] = useState<Timing>()
  const [secret, setSecret] = useState<string>()
  const [said, setSaid] = useState(schedule && [actionInWords(schedule), guardsInWords(schedule.onlyIf)])
  if (secret) return <NewSecret secret={secret} />
  const read = (values: Values): object => {
    const when = readTiming(values, old)
    if (!hasRuns(when)) throw new Error('Choose at least one day')
    return {
      name: values.text('name') ?? null,
      schedule: when,
      onlyIf: readGuards(values),
      ...readAction(values, schedule),
    }
  }
  const follow = (values: Values): void => {
    const typed = readTiming(values, old)
    setTiming(changedKeys(readTiming(values.opened, old), typed).length > 0 ? typed : undefined)
    try {
      const action = readAction(values, schedule)
      const isBegun = action.publish?.topic !== '' && action.command?.deviceIds?.length !== 0
      const guards = readGuards(values).filter(({ between, field }) => between?.every(Boolean) ?? field)
      setSaid([isBegun ? actionInWords(action) : '', guardsInWords(guards)])
    } catch {
      // It is half typed. Saving it would say what is wrong.
      setSaid(undefined)
    }
  }
  const say = (when = ''): string => capitalised([said?.[0], when].filter(Boolean).join(', ') + (said?.[1] ?? ''))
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
      <ActionFields value={schedule} />
      <GuardFields value={schedule?.onlyIf} />
      {timing && hasRuns(timing) && <Preview timing={timing} say={say} />}
      {!timing && old && <strong>{say(timingInWords({ ...old, time: schedule?.wallTime ?? old.time }))}</strong>}
      {!timing && schedule?.status === 'active' && <Upcoming schedule={schedule} />}
    </RecordForm>
  )
}
