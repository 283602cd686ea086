import { quote } from '../../../common/text.js'
import { type Command, isOpen } from '../../../router/commands/command.js'
import type { Answer, Report } from '../../../router/commands/lifecycle.js'
import { failed } from '../../../router/dialects/dialect.js'
import type { Offers } from '../../../router/dialects/fetching.js'
import { NEXT } from './dialect.js'
import {
  EXECUTION_NUMBER,
  execution,
  executionState,
  inPendingOrder,
  jobDocument,
  offerOf,
  pendingLists,
  statusOf,
} from './documents.js'
import {
  type DescribeRequest,
  type ErrorCode,
  type JobRequest,
  NO_STEP_TIMER,
  type Progress,
  type UpdateRequest,
} from './requests.js'

export interface Decision {
  level: 'accepted' | 'rejected'
  body: object
  /** The job that the reply is about, as the request has left it. */
  job?: Command | undefined
  /** The reply is how the device gets that job's document. */
  isHandover?: boolean | undefined
}

/** What a request does to a device's jobs, and how it is answered. `via` is the connection that it came on. */
export function decide(request: JobRequest, offers: Offers, via: string): Decision {
  switch (request.kind) {
    case 'invalid':
      return rejected(request.code, request.message)
    case 'list':
      return { level: 'accepted', body: pendingLists(inPendingOrder(offers.open())) }
    case 'start':
      return start(request.body, offers, via)
    case 'describe':
      return describe(request.jobId, request.body, offers)
    case 'update':
      return update(request.jobId, request.body, offers, via)
  }
}

export function rejected(code: ErrorCode, message: string, job?: Command): Decision {
  return { level: 'rejected', body: { code, message, executionState: job && executionState(job) }, job }
}

function start(progress: Progress, offers: Offers, via: string): Decision {
  const [next] = inPendingOrder(offers.open())
  if (!next) return { level: 'accepted', body: {} }
  const isHandover = next.attempts === 0
  const job = isHandover ? offers.report(next.commandId, reportOf('IN_PROGRESS', progress, via)) : next
  // With `completeOn` the start may have been its end, and the device must run it all the same.
  return { level: 'accepted', body: { execution: { ...execution(job), status: 'IN_PROGRESS' } }, job, isHandover }
}

function describe(jobId: string | undefined, request: DescribeRequest, offers: Offers): Decision {
  const { executionNumber, includeJobDocument: hasDocument = true } = request
  const job = jobId === NEXT ? inPendingOrder(offers.open())[0] : named(offers, executionNumber)
  if (!job) return jobId === NEXT ? { level: 'accepted', body: {} } : notFound(jobId)
  if (!isOpen(job)) return rejected('TerminalStateReached', `The job has ended: it is ${statusOf(job)}`, job)
  const isHandover = hasDocument && job.attempts === 0
  return { level: 'accepted', body: { execution: execution(job, { hasDocument }) }, job, isHandover }
}

function update(jobId: string | undefined, request: UpdateRequest, offers: Offers, via: string): Decision {
  const { status, executionNumber, expectedVersion, includeJobExecutionState, includeJobDocument } = request
  const found = named(offers, executionNumber)
  if (!found) return notFound(jobId)
  if (!isOpen(found)) {
    // The job stays as it ended, but what the device did goes on record.
    offers.report(found.commandId, reportOf(status, request, via))
    return rejected('InvalidStateTransition', `The job is ${statusOf(found)}, and cannot become ${status}`, found)
  }
  const { version } = offerOf(found)
  if ((expectedVersion ?? version) !== version)
    return rejected('VersionMismatch', `Expected version ${expectedVersion}, but found version ${version}`, found)
  const job = offers.report(found.commandId, reportOf(status, request, via))
  const body = {
    executionState: includeJobExecutionState ? executionState(job) : undefined,
    jobDocument: includeJobDocument ? jobDocument(job) : undefined,
  }
  return { level: 'accepted', body, job, isHandover: includeJobDocument && found.attempts === 0 }
}

function named(offers: Offers, executionNumber = EXECUTION_NUMBER): Command | undefined {
  return executionNumber === EXECUTION_NUMBER ? offers.named() : undefined
}

function notFound(jobId: string | undefined): Decision {
  return rejected('ResourceNotFound', `This thing has no such execution of the job ${quote(jobId)}`)
}

function reportOf(status: UpdateRequest['status'], progress: Progress, via: string): Report {
  const { statusDetails, stepTimeoutInMinutes: minutes } = progress
  // The SDKs read the details back as a map of strings.
  const data =
    statusDetails && Object.fromEntries(Object.entries(statusDetails).map(([key, value]) => [key, String(value)]))
  return {
    via,
    answer: answerOf(status, data),
    stepSeconds: minutes === NO_STEP_TIMER ? null : minutes && minutes * 60,
  }
}

function answerOf(status: UpdateRequest['status'], data: Record<string, string> | undefined): Answer {
  if (status === 'IN_PROGRESS') return { kind: 'progressed', status, data }
  if (status === 'SUCCEEDED') return { kind: 'succeeded', status, data }
  const explanations = [data?.reason, data?.errorMessage, data?.error, data?.message, `The device reported ${status}`]
  return { ...failed(status.toLowerCase(), data, ...explanations), status }
}
