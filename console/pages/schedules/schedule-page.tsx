import type { VNode } from 'preact'
import { call, path, postOnce } from '../../client/api'
import type { Failure, Schedule } from '../../client/records'
import { mayControl } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Badge, Card, Empty, Heading, timeWithDay, Warning } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { List } from '../../ui/list'
import { ActionCard, describeAction } from './action-fields'
import { HEALTH_EVERY_MS, Health, TroubleNote } from './health'
import { Upcoming } from './preview'
import { ScheduleForm } from './schedule-form'
import { When } from './schedule-list'
import { Deliveries } from './webhook'

interface Run {
  dueAt: string
  outcome: string
  commandId?: string
  batchId?: string
  webhookId?: string
  failure?: Failure
  reason?: string
  commandStatus?: string
  requestedBy?: string
}

export function PauseButton({ route, status }: { route: string; status: string }): VNode {
  return (
    <Button onClick={() => call('PATCH', route, { status: status === 'active' ? 'paused' : 'active' })}>
      {status === 'active' ? 'Pause' : 'Resume'}
    </Button>
  )
}

function Controls({ schedule }: { schedule: Schedule }): VNode | null {
  const { scheduleId, status } = schedule
  const route = path`/schedules/${scheduleId}`
  if (!mayControl(schedule) || status === 'cancelled') return null
  return (
    <>
      <Button onClick={() => postOnce(`${route}/run`)}>Run now</Button>
      {status !== 'finished' && (
        <>
          <PauseButton route={route} status={status} />
          <DialogButton label="Edit" title="Edit the schedule">
            {(close) => <ScheduleForm schedule={schedule} onDone={close} />}
          </DialogButton>
          <Button
            kind="danger"
            confirm="A cancelled schedule cannot be resumed. Cancel it?"
            onClick={() => call('DELETE', route)}
          >
            Cancel schedule
          </Button>
        </>
      )}
    </>
  )
}

function Result({ commandId, batchId, webhookId, failure, reason, commandStatus }: Run): VNode {
  if (webhookId) return <small>{webhookId}</small>
  if (commandId)
    return (
      <>
        <a href={link('commands', commandId)}>The command</a> {commandStatus && <Badge status={commandStatus} />}
      </>
    )
  return batchId ? <a href={link('batches', batchId)}>The batch</a> : <span>{reason ?? failure?.message ?? '–'}</span>
}

export function SchedulePage({ id }: { id: string }): VNode {
  return (
    <Await loaded={useLoad<Schedule>(path`/schedules/${id}`, { schedules: id, everyMs: HEALTH_EVERY_MS })}>
      {(schedule) => (
        <>
          <Heading
            title={schedule.name || describeAction(schedule)}
            isExpanded
            note={
              <>
                <Health {...schedule} /> <When schedule={schedule} /> · by {schedule.createdBy}
                <TroubleNote {...schedule} />
              </>
            }
          >
            <Controls schedule={schedule} />
          </Heading>
          <Warning of={schedule} />
          <div class="columns">
            <Card title="Next runs">
              {schedule.status === 'active' ? (
                <Upcoming schedule={schedule} />
              ) : (
                <Empty>None, since it is {schedule.status}.</Empty>
              )}
            </Card>
            <ActionCard action={schedule} />
          </div>
          {schedule.webhook && <Deliveries route={path`/schedules/${id}`} />}
          <Card title="Runs">
            <List<Run>
              route={path`/schedules/${id}/runs`}
              watch={{ schedules: id, everyMs: HEALTH_EVERY_MS }}
              empty="It has not run yet."
              columns={{
                Due: ({ dueAt, requestedBy }) =>
                  `${timeWithDay(dueAt, schedule.schedule.timezone)}${requestedBy ? `, for ${requestedBy}` : ''}`,
                Outcome: ({ outcome }) => <Badge status={outcome} />,
                Result: (run) => <Result {...run} />,
              }}
            />
          </Card>
        </>
      )}
    </Await>
  )
}
