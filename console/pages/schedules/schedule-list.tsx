import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { withQuery } from '../../client/api'
import type { Schedule, Timing } from '../../client/records'
import { mayAct } from '../../client/rights'
import { link } from '../../client/route'
import { Badge, Card, Heading, Time } from '../../ui/basics'
import { DialogButton } from '../../ui/buttons'
import { Field, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { describeAction } from './action-fields'
import { ScheduleForm } from './schedule-form'

export function describeTiming({ cron, recurring, endAfter }: Timing): string {
  return `${cron ?? recurring ?? 'once'}${endAfter ? ` for ${endAfter} days` : ''}`
}

export function ScheduleLink({ schedule }: { schedule: Schedule }): VNode {
  return <a href={link('schedules', schedule.scheduleId)}>{schedule.name || describeAction(schedule)}</a>
}

export function ScheduleTable({ route }: { route: string }): VNode {
  return (
    <List<Schedule>
      route={route}
      watch={{ schedules: true }}
      empty="No schedules."
      columns={{
        Schedule: (schedule) => <ScheduleLink schedule={schedule} />,
        Does: describeAction,
        Repeats: ({ schedule }) => <code>{describeTiming(schedule)}</code>,
        Status: ({ status }) => <Badge status={status} />,
        'Next run': ({ nextRunAt }) => <Time at={nextRunAt} />,
      }}
    />
  )
}

export function ScheduleList(): VNode {
  const [status, setStatus] = useState('')
  return (
    <>
      <Heading title="Schedules">
        {mayAct() && (
          <DialogButton label="Add schedule" kind="primary">
            {(close) => <ScheduleForm onDone={close} />}
          </DialogButton>
        )}
      </Heading>
      <Card>
        <Row>
          <Field
            label="Status"
            choices={[['', 'All'], 'active', 'paused', 'finished', 'cancelled']}
            onChange={setStatus}
          />
        </Row>
        <ScheduleTable route={withQuery('/schedules', { status })} />
      </Card>
    </>
  )
}
