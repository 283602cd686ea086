import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import type { Schedule } from '../../client/records'
import { mayAct } from '../../client/rights'
import { link, queryValue } from '../../client/route'
import { Card, Time, Warning } from '../../ui/basics'
import { DialogButton } from '../../ui/buttons'
import { Filter, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { describeAction } from './action-fields'
import { HEALTH_EVERY_MS, Health, TroubleNote } from './health'
import { ScheduleForm } from './schedule-form'
import { guardsInWords } from './sentences'
import { timingInWords } from './timing-words'

/** In words, with the cron line beside them if there is one. */
export function When({ schedule: { schedule: timing, wallTime, onlyIf } }: { schedule: Schedule }): VNode {
  return (
    <>
      {timingInWords({ ...timing, time: wallTime ?? timing.time })}
      {guardsInWords(onlyIf)} {timing.cron && <code class="chip">{timing.cron}</code>}
    </>
  )
}

export function ScheduleLink({ schedule }: { schedule: Schedule }): VNode {
  return <a href={link('schedules', schedule.scheduleId)}>{schedule.name || describeAction(schedule)}</a>
}

export function ScheduleTable({ route }: { route: string }): VNode {
  return (
    <List<Schedule>
      route={route}
      watch={{ schedules: true, everyMs: HEALTH_EVERY_MS }}
      keyOf={({ scheduleId }) => scheduleId}
      empty="No schedules. One acts at a time that you choose, once or again and again."
      columns={{
        Schedule: (schedule) => (
          <>
            <ScheduleLink schedule={schedule} />
            {schedule.name && <small class="below">{describeAction(schedule)}</small>}
            <Warning of={schedule} isBrief />
            <TroubleNote {...schedule} />
          </>
        ),
        When: (schedule) => <When schedule={schedule} />,
        Status: (schedule) => <Health {...schedule} />,
        'Next run': ({ nextRunAt }) => <Time at={nextRunAt} />,
      }}
    />
  )
}

export function ScheduleList(): VNode {
  const status = queryValue('status')
  return (
    <>
      <SharedHeading>
        {mayAct() && (
          <DialogButton label="Add schedule" kind="primary">
            {(close) => <ScheduleForm onDone={close} />}
          </DialogButton>
        )}
      </SharedHeading>
      <Card>
        <Row>
          <Filter name="status" label="Status" choices={[['', 'All'], 'active', 'paused', 'finished', 'cancelled']} />
        </Row>
        <ScheduleTable route={withQuery('/schedules', { status })} />
      </Card>
    </>
  )
}
