import { MINUTE } from '../../common/clock.js'
import { timeKey } from '../../common/ids.js'
import { keyPart } from '../../persistence/keys.js'
import type { Status } from './command.js'

/** Ids go on with the time of their making, so every index that ends in one is in order of time. */
export const ID_PREFIX = 'cmd_'
export const RECORDS = 'command/'
export const OPEN = 'command-open/'
export const OUTCOMES = 'command-outcomes/'
export const OUTCOME_BUCKET_MS = 5 * MINUTE

export function deviceIndex(deviceId: string): string {
  return `command-device/${keyPart(deviceId)}/`
}

/** For the rare endings, which a walk through all history would take long to find. */
export function statusIndex(status: Status): string | undefined {
  return status === 'failed' || status === 'expired' || status === 'cancelled' ? `command-status/${status}/` : undefined
}

/** Counting keys takes longer the more there are, so the totals that lists need most are kept. */
export function totalKey(by: 'all' | 'device' | 'type' | 'status', value = ''): string {
  return `command-total/${by}/${keyPart(value)}`
}

export function batchCounts(batchId: string): string {
  return `batch-count/${keyPart(batchId)}/`
}

/** Beside a batch's counts by status, so that one read has both: how many of its open commands have had no turn. */
export const WAITING = 'waiting'

/** The commands of a rollout that could take a turn, in their order. */
export function rolloutLine(batchId: string): string {
  return `rollout-line/${keyPart(batchId)}/`
}

export function outcomeKey(status: Status, at: number): string {
  return `${OUTCOMES}${timeKey(at - (at % OUTCOME_BUCKET_MS))}/${status}`
}
