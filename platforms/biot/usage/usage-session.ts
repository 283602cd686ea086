import type { JsonObject } from '../../../common/json.js'
import { isoTime, timeOrNull } from '../../../common/time.js'
import { contextOf } from '../dialect.js'

export const USAGE_STATUSES = ['starting', 'active', 'interrupted', 'stopping', 'stopped'] as const
export type UsageStatus = (typeof USAGE_STATUSES)[number]

export const INTERVAL_KEY = '_requiredMeasurementIntervalMilliseconds'

export interface UsageSession {
  sessionId: string
  deviceId: string
  usageName: string
  status: UsageStatus
  measurementIntervalMs: number
  data: JsonObject
  stopReason: string | null
  createdBy: string
  startedAt: number
  stoppedAt: number | null
}

/** What a device can say of a session. */
export type UsageReport = { kind: 'running' } | { kind: 'interrupted'; reason: string } | { kind: 'idle' }

export function isRunning({ status }: UsageSession): boolean {
  return status !== 'stopping' && status !== 'stopped'
}

/** A report that changes nothing gives back the very same session. */
export function afterReport(session: UsageSession, report: UsageReport, now: number): UsageSession {
  if (report.kind === 'idle') return session.status === 'stopping' ? stopped(session, now) : session
  if (!isRunning(session)) return session
  const next =
    report.kind === 'running'
      ? ({ status: 'active', stopReason: null } as const)
      : ({ status: 'interrupted', stopReason: report.reason } as const)
  return next.status === session.status && next.stopReason === session.stopReason ? session : { ...session, ...next }
}

export function stopped(session: UsageSession, now: number): UsageSession {
  return { ...session, status: 'stopped', stoppedAt: now }
}

export function desiredFor(session: UsageSession): JsonObject {
  const context = contextOf('sessionId', session.sessionId)
  if (!isRunning(session)) return { metadata: { context, state: 'SESSION_IDLE' } }
  return {
    metadata: { context, state: 'SESSION_ACTIVE' },
    data: { [INTERVAL_KEY]: session.measurementIntervalMs, ...session.data },
  }
}

export function usageSessionView(session: UsageSession): object {
  const { sessionId, startedAt, stoppedAt } = session
  return {
    ...session,
    context: contextOf('sessionId', sessionId),
    startedAt: isoTime(startedAt),
    stoppedAt: timeOrNull(stoppedAt),
  }
}
