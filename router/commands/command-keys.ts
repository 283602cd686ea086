import { MINUTE } from '../../common/clock.js'
import { timeKey } from '../../common/ids.js'
import { keyPart } from '../../persistence/keys.js'
import type { Status } from './command.js'

/** Ids go on with the time of their making, so every index that ends in one is in order of time. */
export const ID_PREFIX = 'cmd_'
export const RECORDS = 'command/'
/** Then the device and the id. */
export const OPEN = 'command-open/'
/** Counting keys takes longer the more there are. */
export const TOTAL = 'command-total/all/'
export const OUTCOMES = 'command-outcomes/'
export const OUTCOME_BUCKET_MS = 5 * MINUTE

export function openOf(deviceId: string): string {
  return `${OPEN}${keyPart(deviceId)}/`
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
