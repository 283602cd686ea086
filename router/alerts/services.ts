import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { type Feature, inOrder } from '../../common/feature.js'
import type { Retention } from '../../runtime/retention.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { Channels } from '../channels/channels.js'
import { Outbox } from '../channels/outbox.js'
import type { DescribedDevices } from '../described/described-devices.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Watches } from '../watches/watches.js'
import type { Deliveries } from '../webhooks/deliveries.js'
import type { WebhookSender } from '../webhooks/sender.js'
import { isOpen } from './alert.js'
import { AlertRecords } from './alert-records.js'
import { Alerts } from './alerts.js'
import { OutsideAlerts } from './outside-alerts.js'
import type { Rule } from './rule.js'
import { watchRules } from './rule-watches.js'
import { AlertRules } from './rules.js'
import { causeOf, ServerAlerts } from './server-alerts.js'
import { Silences } from './silences.js'
import { Wording } from './wording.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  retention: Retention
  described: DescribedDevices
  state: DeviceState
  watches: Watches
  deliveries: Deliveries
  webhookSender: WebhookSender
  zone: string
  consoleUrl: string | undefined
}

export interface AlertServices {
  alerts: Alerts
  alertRecords: AlertRecords
  alertRules: AlertRules
  serverAlerts: ServerAlerts
  silences: Silences
  channels: Channels
}

/** The feature must start before the watches, and before anything raises an alert. */
export function createAlertServices(parts: Parts): [AlertServices, Feature] {
  const { runtime, retention } = parts
  const table = new Table<Rule>(runtime, 'alert-rule')
  const records = new AlertRecords(parts)
  const wording = new Wording(parts)
  const silences: Silences = new Silences({ ...parts, onLifting: (change) => void alerts.planReview(change) })
  const failing = (subject: string) => ({ code: 'webhook_failing', subject }) as const
  const channels: Channels = new Channels({
    ...parts,
    rulesNaming: (name) => table.all().flatMap((rule) => (rule.channels?.includes(name) ? rule.name : [])),
    failureOf: (uid) => [records.latest.get(causeOf(failing(uid)))].find(isOpen)?.message,
    endFailure: (change, uid, resolution) => void serverAlerts.clear(change, failing(uid), resolution),
    onChange: (change, uid) => void outbox.wake(alerts.planReview(change), uid),
  })
  const outbox: Outbox = new Outbox({ ...parts, channels })
  const ruleOf = (ruleId: string): Rule | undefined => table.get(ruleId)
  const alerts: Alerts = new Alerts({ ...parts, records, silences, channels, outbox, wording, ruleOf })
  const serverAlerts: ServerAlerts = new ServerAlerts({ ...parts, records, alerts })
  const alertRules = new AlertRules({ ...parts, channels, alerts, table })
  watchRules({ ...parts, alerts, wording }, table)
  retention.add(async (cutoff) => {
    await silences.sweep()
    await alerts.review(cutoff)
    await records.sweep(cutoff)
  })
  const outside = new OutsideAlerts({ ...parts, serverAlerts })
  return [
    { alerts, alertRecords: records, alertRules, serverAlerts, silences, channels },
    inOrder(records.latest, silences.table, channels, table, outbox, alerts, serverAlerts, outside),
  ]
}
