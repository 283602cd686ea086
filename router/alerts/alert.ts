import type { Json } from '../../common/json.js'
import { isoTime, timeOrNull } from '../../common/time.js'

export const ALERT_STATUSES = ['firing', 'acknowledged', 'resolved'] as const
export type AlertStatus = (typeof ALERT_STATUSES)[number]

/** The server's own alerts, each with its title. */
export const SERVER_CODES = {
  follow_up_overdue: 'A timed command has not ended',
  command_failed: 'A command failed',
  run_missed: 'A run was missed',
  run_failed: 'A run failed',
  guard_unknown: 'A guard could not be judged',
  webhook_failing: 'Messages are not getting through',
  bridge_down: 'A bridge is down',
  backup_failed: 'A backup failed',
  disk_low: 'The disk is nearly full',
  certificate_expiring: 'A certificate is about to expire',
} as const
export type ServerCode = keyof typeof SERVER_CODES

/** What an alert is about. */
export interface Matter {
  /** There is one open alert for each. */
  cause: string
  code: ServerCode | 'rule'
  title: string
  /** Only for a rule's alert. A rule that comes to mean something else gets a new watch. */
  rule?: { ruleId: string; watchId: string; channels?: string[] | undefined } | undefined
  /** Only for the server's own: the id of the command, schedule or whatever it concerns. */
  subject?: string | undefined
  deviceId?: string | undefined
  /** Absent if the device had been deleted already. */
  deviceUid?: string | undefined
  message: string
  field?: string | undefined
  value?: Json | undefined
  /** When the trouble began, which is before a rule's `for`. */
  since: number
}

export interface Alert extends Matter {
  alertId: string
  status: AlertStatus
  count: number
  startedAt: number
  /** When its cause last occurred. */
  lastAt: number
  acknowledgedBy?: string | undefined
  acknowledgedAt?: number | undefined
  resolvedBy?: string | undefined
  resolvedAt?: number | undefined
  resolution?: string | undefined
  /** When the channels were last told of it. */
  toldAt?: number | undefined
  /** How many alerts of its cause came just before it, each soon after the last. */
  flaps: number
  /** One of those was acknowledged, so it is not repeated either. */
  isQuiet?: true | undefined
  /** The channels have yet to hear that it is resolved, since it may well fire again. */
  isHeld?: true | undefined
  /** The time of its entry in the due index. */
  dueAt?: number | undefined
}

export function isOpen(alert: Alert | undefined): alert is Alert & { status: 'firing' | 'acknowledged' } {
  return alert !== undefined && alert.status !== 'resolved'
}

export type AlertView = ReturnType<typeof alertView>

export function alertView(alert: Alert) {
  const { alertId, code, title, status, message, count } = alert
  return {
    alertId,
    ruleId: alert.rule?.ruleId ?? null,
    ...{ code, subject: alert.subject ?? null, deviceId: alert.deviceId ?? null },
    ...{ status, title, message, field: alert.field ?? null, value: alert.value ?? null, count },
    ...{ since: isoTime(alert.since), startedAt: isoTime(alert.startedAt), lastAt: isoTime(alert.lastAt) },
    acknowledgedBy: alert.acknowledgedBy ?? null,
    acknowledgedAt: timeOrNull(alert.acknowledgedAt),
    resolvedBy: alert.resolvedBy ?? null,
    resolvedAt: timeOrNull(alert.resolvedAt),
    resolution: alert.resolution ?? null,
  }
}
