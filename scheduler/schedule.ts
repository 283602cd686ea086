import type { Actor, Creator } from '../access/actors.js'
import type { ErrorBody } from '../common/errors.js'
import { isoTime, timeOrNull } from '../common/time.js'
import { type Action, actionView } from '../router/actions/action.js'
import type { Performance } from '../router/actions/actions.js'
import type { Trouble } from '../router/actions/troubles.js'
import type { Guard } from '../router/guards/guard.js'
import { reasonFor, type Skip } from '../router/guards/guards.js'
import { skippedWallTime, type Timing, timingView, timingWarning } from './timing.js'

export const SCHEDULE_STATUSES = ['active', 'paused', 'finished', 'cancelled'] as const
export type ScheduleStatus = (typeof SCHEDULE_STATUSES)[number]

export interface Schedule {
  scheduleId: string
  name: string | null
  status: ScheduleStatus
  timing: Timing
  action: Action
  onlyIf?: Guard[] | undefined
  creator: Creator
  createdAt: number
  nextRunAt: number | null
  /** The newest occurrence that has had its turn. */
  lastDueAt: number | null
  lastRunAt: number | null
  endedAt: number | null
  runCount: number
}

export interface Run extends Performance, Partial<Skip> {
  dueAt: string
  ranAt: string | null
  outcome: 'ran' | 'missed' | 'failed' | 'skipped'
  failure?: ErrorBody
  /** All the occurrences from this one until then were missed too. */
  missedUntil?: string
  /** For an extra run. */
  requestedBy?: string
}

export function runView(reader: Actor, { reason, reasonAbout = [], ...run }: Run): object {
  return { ...run, reason: reason && reasonFor(reader, { reason, reasonAbout }) }
}

export function runTrouble(run: Run | undefined): Trouble | undefined {
  if (run?.failure) return { timestamp: run.ranAt ?? run.dueAt, code: 'run_failed', message: run.failure.message }
  if (run?.outcome !== 'missed') return undefined
  return { timestamp: run.dueAt, code: 'run_missed', message: 'Its latest run was missed' }
}

export function scheduleView(reader: Actor, schedule: Schedule, actionWarning?: string): object {
  const { scheduleId, name, status, timing, action, creator, createdAt, nextRunAt, lastRunAt, runCount } = schedule
  return {
    scheduleId,
    name,
    status,
    schedule: timingView(timing),
    onlyIf: schedule.onlyIf,
    wallTime: skippedWallTime(timing),
    warning: [timingWarning(timing), actionWarning].filter(Boolean).join('. ') || undefined,
    ...actionView(action, reader),
    // The per-device routes take these three at the top level.
    ...(action.command && {
      deviceId: action.command.deviceId,
      type: action.command.type,
      payload: action.command.payload ?? {},
    }),
    nextRunAt: timeOrNull(nextRunAt),
    lastRunAt: timeOrNull(lastRunAt),
    runCount,
    createdBy: creator.name,
    createdAt: isoTime(createdAt),
  }
}
