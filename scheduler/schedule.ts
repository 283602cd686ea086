import type { Creator } from '../access/actors.js'
import type { ErrorBody } from '../common/errors.js'
import { isoTime } from '../common/time.js'
import type { Action } from '../router/actions/actions.js'
import type { Timing } from './timing.js'

export const SCHEDULE_STATUSES = ['active', 'paused', 'finished', 'cancelled'] as const
export type ScheduleStatus = (typeof SCHEDULE_STATUSES)[number]

export interface Schedule {
  scheduleId: string
  name: string | null
  status: ScheduleStatus
  timing: Timing
  action: Action
  creator: Creator
  createdAt: number
  nextRunAt: number | null
  lastRunAt: number | null
  endedAt: number | null
  runCount: number
}

export interface Run {
  dueAt: string
  ranAt: string | null
  outcome: 'ran' | 'missed' | 'failed'
  failure?: ErrorBody
}

export function scheduleView(schedule: Schedule): object {
  const { scheduleId, name, status, timing, action, creator, createdAt, nextRunAt, lastRunAt, runCount } = schedule
  return {
    scheduleId,
    name,
    status,
    schedule: timing,
    publish: { ...action.publish, text: undefined },
    nextRunAt: nextRunAt === null ? null : isoTime(nextRunAt),
    lastRunAt: lastRunAt === null ? null : isoTime(lastRunAt),
    runCount,
    createdBy: creator.name,
    createdAt: isoTime(createdAt),
  }
}
