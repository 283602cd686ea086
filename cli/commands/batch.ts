import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { type BatchView, describeCounts, showProgress } from '../client/batch-progress.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report } from '../client/output.js'

const NOT_ALL_COMPLETED = 2

export function addBatch(program: Command): void {
  const batch = program.command('batch').description('Follow or cancel a batch or rollout')
  clientCommand(batch, 'follow <id>', "Show a batch's progress until it ends", 'batch follow bat_…').action(follow)
  clientCommand(batch, 'cancel <id>', 'Cancel its commands that have not been sent', 'batch cancel bat_…').action(
    cancel,
  )
}

async function follow(id: string, options: ClientOptions): Promise<void> {
  const batch = await showProgress(connect(options), id.trim())
  show(batch, options)
  if ((batch.counts.completed ?? 0) < batch.total) process.exitCode = NOT_ALL_COMPLETED
}

async function cancel(id: string, options: ClientOptions): Promise<void> {
  show(await connect(options).call('DELETE', path`/batches/${id.trim()}`), options)
}

function show(batch: BatchView, options: ClientOptions): void {
  report(options, batch, () => [`${batch.batchId} is ${batch.state}: ${describeCounts(batch)}`])
}
