import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import type { Rejection } from '../../router/commands/batch-records.js'
import { type BatchView, describeCounts, showProgress } from '../client/batch-progress.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'

const NOT_ALL_COMPLETED = 2

export function addBatch(program: Command): void {
  const batch = program.command('batch').alias('batches').description('List, follow or cancel batches and rollouts')
  clientCommand(batch, 'list', 'List batches, newest first', 'batch list').action(list)
  clientCommand(batch, 'show <id>', 'Show what it waits for, and whom it left out', 'batch show bat_…').action(describe)
  clientCommand(batch, 'follow <id>', "Show a batch's progress until it ends", 'batch follow bat_…').action(follow)
  clientCommand(batch, 'cancel <id>', 'Cancel its commands that have not been sent', 'batch cancel bat_…').action(
    cancel,
  )
}

async function list(options: ClientOptions): Promise<void> {
  const all = await connect(options).list<BatchView>('/batches?')
  const rows = all.map((each) => [
    ...[each.batchId, each.type, localTime(each.createdAt), each.createdBy],
    ...[each.state, describeCounts(each), each.rejected],
  ])
  report(options, all, () => table(['ID', 'TYPE', 'TIME', 'FROM', 'STATE', 'COMMANDS', 'LEFT OUT'], rows, 'No batches'))
}

async function describe(id: string, options: ClientOptions): Promise<void> {
  const [api, route] = [connect(options), path`/batches/${id.trim()}`]
  const batch = await api.call<BatchView>('GET', route)
  const rejections = await api.list<Rejection>(`${route}/rejections?`)
  const { note, holdUp } = batch
  report(options, { ...batch, rejections }, () => [
    summaryOf(batch),
    ...[note, holdUp?.message].filter((line) => line !== undefined),
    ...(holdUp?.commands ?? []).map(
      ({ deviceId, cause, until }) => `  ${deviceId} ${cause}; waiting until ${localTime(until)}`,
    ),
    ...rejections.map(({ deviceId, error }) => `Left out ${deviceId}: ${error.message}`),
  ])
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
  report(options, batch, () => [summaryOf(batch)])
}

function summaryOf(batch: BatchView): string {
  return `${batch.batchId} is ${batch.state}: ${describeCounts(batch)}`
}
