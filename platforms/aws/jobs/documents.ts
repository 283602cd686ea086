import { SECOND } from '../../../common/clock.js'
import { type Command, isOpen, type Offer, PRIORITIES } from '../../../router/commands/command.js'
import { aws } from './dialect.js'

/** A job is never run again under its id. */
export const EXECUTION_NUMBER = 1
const MOST_NOTIFIED = 10

export function epochSeconds(ms: number): number {
  return Math.floor(ms / SECOND)
}

export function statusOf(job: Command): string {
  const { status, failure, attempts } = job
  if (isOpen(job)) return attempts === 0 ? 'QUEUED' : 'IN_PROGRESS'
  if (status === 'completed') return 'SUCCEEDED'
  if (status !== 'failed') return 'CANCELED'
  if (failure?.code === 'rejected') return 'REJECTED'
  return failure?.code === 'no_result' ? 'TIMED_OUT' : 'FAILED'
}

/** Those in progress first, then by priority, then by when they were queued. */
export function inPendingOrder(jobs: Command[]): Command[] {
  const rank = ({ attempts, options }: Command): number => (attempts > 0 ? -1 : PRIORITIES.indexOf(options.priority))
  return jobs.toSorted((a, b) => rank(a) - rank(b) || offerOf(a).at - offerOf(b).at || a.sequence - b.sequence)
}

export function offerOf(job: Command): Offer {
  return job.offer as Offer
}

export function jobDocument(job: Command): object {
  return aws.encode(job, 0)
}

export function executionState(job: Command): object {
  return { status: statusOf(job), statusDetails: job.response, versionNumber: offerOf(job).version }
}

export function execution(job: Command, { hasDocument = true } = {}): object {
  return {
    ...summary(job),
    thingName: job.deviceId,
    ...executionState(job),
    jobDocument: hasDocument ? jobDocument(job) : undefined,
  }
}

export function pendingLists(pending: Command[]): { inProgressJobs: object[]; queuedJobs: object[] } {
  const withStatus = (status: string): object[] => pending.filter((job) => statusOf(job) === status).map(summary)
  return { inProgressJobs: withStatus('IN_PROGRESS'), queuedJobs: withStatus('QUEUED') }
}

/** For the topic `notify`, which leaves an empty list out. */
export function notifiedLists(pending: Command[]): object {
  const { inProgressJobs, queuedJobs } = pendingLists(pending.slice(0, MOST_NOTIFIED))
  return {
    ...(inProgressJobs.length > 0 && { IN_PROGRESS: inProgressJobs }),
    ...(queuedJobs.length > 0 && { QUEUED: queuedJobs }),
  }
}

function summary(job: Command): object {
  const { at, changedAt, version } = offerOf(job)
  return {
    jobId: job.commandId,
    queuedAt: epochSeconds(at),
    startedAt: job.sentAt && epochSeconds(job.sentAt),
    lastUpdatedAt: epochSeconds(changedAt),
    versionNumber: version,
    executionNumber: EXECUTION_NUMBER,
  }
}
