import { setTimeout as sleep } from 'node:timers/promises'
import { type ApiClient, path } from '../../common/api-client.js'
import { printable } from '../../common/text.js'
import type { HoldUp } from '../../router/commands/hold-ups.js'
import { progressBar } from './output.js'

const ENDED = ['completed', 'failed', 'expired', 'cancelled']
const POLL_MS = 300

export interface BatchView {
  batchId: string
  type: string
  createdAt: string
  createdBy: string
  state: string
  rejected: number
  total: number
  counts: Record<string, number>
  done: boolean
  awaitingTurn?: number
  note?: string
  holdUp?: HoldUp
}

export function describeCounts({ counts, awaitingTurn }: BatchView): string {
  const parts = Object.entries(counts).map(([status, count]) => `${count} ${status}`)
  return parts.join(', ') + (awaitingTurn ? ` (${awaitingTurn} yet to get a turn)` : '')
}

/** Draws a bar until all of a batch's commands have ended. */
export async function showProgress(api: ApiClient, batchId: string): Promise<BatchView> {
  const read = (): Promise<BatchView> => api.call('GET', path`/batches/${batchId}`)
  let batch = await read()
  const bar = progressBar(batch.total)
  for (;;) {
    const { counts, state, note, done, holdUp } = batch
    const [first] = holdUp?.commands ?? []
    const ended = ENDED.reduce((sum, status) => sum + (counts[status] ?? 0), 0)
    bar.show(
      ended,
      (note ? `${state}: ` : '') + describeCounts(batch) + (first ? `; ${first.deviceId} ${first.cause}` : ''),
    )
    if (done) break
    await sleep(POLL_MS)
    batch = await read()
  }
  bar.end()
  if (batch.note) console.error(printable(batch.note))
  return batch
}
