import type { VNode } from 'preact'
import { call, path, withQuery } from '../../client/api'
import { mayAct } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import type { Alert } from './records'

const MOST_LOADED = 1000
const MOST_SHOWN = 5
export const ALERT_TONES = { firing: 'bad', acknowledged: 'warn', resolved: 'quiet' }

/** The newest that are not resolved: of one device, or of all. */
export function useOpenAlerts(deviceId?: string): Alert[] {
  const route = withQuery('/alerts', { status: 'open', deviceId, limit: MOST_LOADED })
  return useLoad<Alert[]>(route, { alerts: true }).body ?? []
}

export function AlertBadge({ status }: Pick<Alert, 'status'>): VNode {
  return <span class={`badge ${ALERT_TONES[status]}`}>{status}</span>
}

/** The worst of a device's open alerts, if it has any. */
export function DeviceAlertBadge({ alerts, id }: { alerts: Alert[]; id: string }): VNode | null {
  const own = alerts.filter(({ deviceId }) => deviceId === id)
  if (own.length === 0) return null
  return <span class={`badge ${own.some(({ status }) => status === 'firing') ? 'bad' : 'warn'}`}>alert</span>
}

function acknowledge({ alertId }: Alert): Promise<unknown> {
  return call('POST', path`/alerts/${alertId}/acknowledge`)
}

export function Acknowledge({ alert }: { alert: Alert }): VNode | null {
  if (alert.status !== 'firing' || !mayAct()) return null
  return (
    <Button kind="primary" onClick={() => acknowledge(alert)}>
      Acknowledge
    </Button>
  )
}

export function AlertLine({ alert }: { alert: Alert }): VNode {
  const { alertId, title, message, count, startedAt, acknowledgedBy, resolvedAt } = alert
  return (
    <div class="alert">
      <div>
        <AlertBadge {...alert} /> <a href={link('alerts', alertId)}>{title}</a>
        <p>{message}</p>
        <small>
          <Time at={startedAt} />
          {count > 1 && `, ${count.toLocaleString()} times`}
          {acknowledgedBy && `, acknowledged by ${acknowledgedBy}`}
          {resolvedAt && (
            <>
              , resolved <Time at={resolvedAt} />
            </>
          )}
        </small>
      </div>
      <Acknowledge alert={alert} />
    </div>
  )
}

export function FiringCard({ alerts }: { alerts: Alert[] }): VNode | null {
  if (alerts.length === 0) return null
  const firing = alerts.filter(({ status }) => status === 'firing')
  const acknowledgeAll = async (): Promise<void> => {
    for (const alert of firing) await acknowledge(alert)
  }
  const actions = (
    <>
      {alerts.length > MOST_SHOWN && <a href={link('alerts')}>See all</a>}
      {firing.length > 1 && mayAct() && <Button onClick={acknowledgeAll}>Acknowledge all {firing.length}</Button>}
    </>
  )
  // In their own order, so that acknowledging one moves no other under a thumb.
  const shown = new Set([...firing, ...alerts.filter(({ status }) => status !== 'firing')].slice(0, MOST_SHOWN))
  return (
    <Card title="Alerts" actions={actions}>
      {alerts.map((alert) => shown.has(alert) && <AlertLine key={alert.alertId} alert={alert} />)}
    </Card>
  )
}
