import type { VNode } from 'preact'
import { call, path, withQuery } from '../../client/api'
import { mayAct } from '../../client/rights'
import { link, queryValue } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty, Facts, fullTime, Heading } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { Filter, Row } from '../../ui/form'
import { Paged } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { Acknowledge, AlertBadge, AlertLine } from './firing'
import type { Alert } from './records'
import { SilenceButton, Silences } from './silences'

/** By the start of a subject's id, the page that shows it. */
const SUBJECTS: Record<string, [title: string, page: (id: string) => string]> = {
  sch_: ['The schedule', (id) => link('schedules', id)],
  rea_: ['The reaction', (id) => link('reactions', id)],
  chn_: ['The channels', () => link('channels')],
}

export function AlertList({ deviceId, actions }: { deviceId?: string; actions?: VNode }): VNode {
  const status = queryValue('status')
  return (
    <Card actions={actions}>
      <Row>
        <Filter
          name="status"
          label="Status"
          choices={[['', 'All'], ['open', 'Not resolved'], 'firing', 'acknowledged', 'resolved']}
        />
      </Row>
      <Paged<Alert> route={withQuery('/alerts', { status, deviceId })} watch={{ alerts: true }}>
        {(alerts) =>
          alerts.length > 0 ? (
            alerts.map((alert) => <AlertLine key={alert.alertId} alert={alert} />)
          ) : (
            <Empty>No alerts.</Empty>
          )
        }
      </Paged>
    </Card>
  )
}

export function Alerts(): VNode {
  return (
    <>
      <SharedHeading>{mayAct() && <SilenceButton />}</SharedHeading>
      <Silences />
      <AlertList />
    </>
  )
}

function Subject({ code, subject }: Alert): VNode {
  if (code === 'rule') return <a href={link('alert-rules')}>An alert rule</a>
  if (code === 'follow_up_overdue') return <a href={link('commands', subject ?? '')}>The command</a>
  const [title, page] = SUBJECTS[subject?.slice(0, 4) ?? ''] ?? []
  return page && code !== 'bridge_down' ? <a href={page(subject ?? '')}>{title}</a> : <span>{subject}</span>
}

export function AlertPage({ id }: { id: string }): VNode {
  return (
    <Await loaded={useLoad<Alert>(path`/alerts/${id}`, { alerts: id })}>
      {(alert) => {
        const { deviceId, count, acknowledgedAt, resolvedAt } = alert
        const isOpen = alert.status !== 'resolved' && mayAct()
        const caution = alert.ruleId
          ? 'If it still holds, it fires again only after it has been over. Resolve it?'
          : undefined
        const rows: ([string, VNode | string] | null | false | '')[] = [
          deviceId && [
            'Device',
            <a key="device" href={link('devices', deviceId)}>
              {deviceId}
            </a>,
          ],
          ['About', <Subject key="subject" {...alert} />],
          ['Fired', fullTime(alert.startedAt)],
          count > 1 && ['Repeated', `${count.toLocaleString()} times, last on ${fullTime(alert.lastAt)}`],
          acknowledgedAt && ['Acknowledged', `${fullTime(acknowledgedAt)}, by ${alert.acknowledgedBy}`],
          resolvedAt && ['Resolved', `${fullTime(resolvedAt)}: ${alert.resolution}`],
        ]
        return (
          <>
            <Heading title={alert.title} isExpanded note={<AlertBadge {...alert} />}>
              <Acknowledge alert={alert} />
              {isOpen && deviceId && <SilenceButton deviceId={deviceId} />}
              {isOpen && (
                <Button confirm={caution} onClick={() => call('POST', path`/alerts/${id}/resolve`)}>
                  Resolve
                </Button>
              )}
            </Heading>
            <Card>
              <div class="alert">
                <p>{alert.message}</p>
              </div>
              <Facts rows={rows.filter((row) => Array.isArray(row))} />
            </Card>
          </>
        )
      }}
    </Await>
  )
}
