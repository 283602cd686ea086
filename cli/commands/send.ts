import type { Command } from 'commander'
import { type ApiClient, path } from '../../common/api-client.js'
import { type ErrorBody, SetupError } from '../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { printable } from '../../common/text.js'
import { FIELDS_HELP, readFields, readNumber, readTarget } from '../client/arguments.js'
import { showProgress } from '../client/batch-progress.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'
import { type TimedFlags, timedOptions, withTimedFlags } from '../client/timed.js'

const EXIT_STATUS: Record<string, number> = { completed: 0, failed: 2, expired: 3, cancelled: 4 }
const CONFIRMATIONS = {
  answer: "Confirmed by the device's answer",
  report: "Confirmed by the device's report",
  unchanged: 'The device had last reported that value, and says nothing when nothing changes',
  none: 'Sent, but not confirmed',
}
const POLL_SECONDS = 0.3

export interface SendOptions extends ClientOptions, TimedFlags {
  group?: boolean
  wait: boolean
  timeout?: number
  expireAfter?: number
  retries?: number
  priority?: string
  completeOn?: string
  at?: string
  maxInFlight?: number
  perMinute?: number
  abortAt?: number
  minEnded?: number
}

interface CommandView {
  commandId: string
  deviceId: string
  status: string
  response: Json
  failure: ErrorBody | null
  followUpId?: string
  endsAt?: string | null
  timeline: { status: string; timestamp: string; note?: string }[]
}

interface BatchReply {
  batchId: string
  successful: number
  results: (CommandView | { deviceId: string; error: ErrorBody })[]
}

export function addSend(program: Command): void {
  const command = clientCommand(
    program,
    'send',
    'Send a command and follow it to its end',
    'send hubble neopolitan.update say="Hello world" speed=fast',
    `send pump config '{"reportInterval": 60}' --timeout 10 --retries 2`,
    'send --group cellar reboot delay=5',
    'send hubble gpio.write pin=led value=true --for 90s --then "pin=led value=false"',
    'send --group gateways firmware version=2.0.0 --max-in-flight 10 --abort-at 20 --min-ended 5',
  )
    .argument('<target>', 'A device, several with commas between them, or with --group a group')
    .argument('<type>', 'The command type')
    .argument('[payload...]', FIELDS_HELP)
  withSendOptions(command).action((target: string, type: string, words: string[], options: SendOptions) =>
    send(target, type, readFields(words), options),
  )
}

export function withSendOptions(command: Command): Command {
  return withTimedFlags(command)
    .option('--group', 'The target is a group')
    .option('--timeout <seconds>', 'For the first answer', readNumber)
    .option('--expire-after <seconds>', 'For the device to come online', readNumber)
    .option('--retries <count>', 'After a timeout', readNumber)
    .option('--priority <level>', 'high, normal or low')
    .option('--complete-on <step>', 'result, ack or delivery')
    .option('--at <time>', 'Not before this time')
    .option('--max-in-flight <count>', 'Roll out to so many devices at a time', readNumber)
    .option('--per-minute <count>', 'Roll out at this pace', readNumber)
    .option('--abort-at <percent>', 'Stop the rollout once so many have failed', readNumber)
    .option('--min-ended <count>', 'But not before so many have ended', readNumber)
    .option('--no-wait', 'End once the command is stored')
    .addHelpText(
      'after',
      '\nExit status: 0 completed, 1 not sent, 2 failed, 3 expired, 4 cancelled. A batch has 2 unless all completed.',
    )
}

export async function send(targetText: string, type: string, fields: JsonObject, options: SendOptions): Promise<void> {
  const { timeout, expireAfter, retries: retryCount, priority, completeOn, at: scheduledTime } = options
  const { options: given = {}, ...payload } = fields
  const flags = JSON.parse(JSON.stringify({ timeout, expireAfter, retryCount, priority, completeOn, scheduledTime }))
  const commandOptions = { ...(given as object), ...flags, ...timedOptions(type, options) }
  const rollout = readRollout(options)
  const named = readTarget(targetText, options.group)
  const target = rollout && 'deviceId' in named ? { deviceIds: [named.deviceId] } : named
  const api = connect(options)
  if ('deviceId' in target) {
    const route = path`/devices/${target.deviceId}/commands/${type}`
    return follow(api, await api.call('POST', route, { ...payload, options: commandOptions }), options)
  }
  const batch = await api.call<BatchReply>('POST', '/devices/batch/commands', {
    ...target,
    type,
    payload,
    options: commandOptions,
    rollout,
  })
  if (rollout && options.wait)
    console.error(`${batch.batchId} goes on if you leave. "signalbox batch cancel" stops it.`)
  return followBatch(api, batch, options)
}

function readRollout({ maxInFlight, perMinute, abortAt, minEnded }: SendOptions): object | undefined {
  if (minEnded !== undefined && abortAt === undefined) throw new SetupError('--min-ended needs --abort-at')
  const abort = abortAt === undefined ? undefined : { failedPercent: abortAt, minEnded }
  return (maxInFlight ?? perMinute ?? abort) === undefined ? undefined : { maxInFlight, perMinute, abort }
}

export async function follow(api: ApiClient, first: CommandView, options: SendOptions): Promise<void> {
  let command = first
  let shown = 0
  if (!options.json) console.log(command.commandId)
  for (;;) {
    for (const { timestamp, status, note = '' } of options.json ? [] : command.timeline.slice(shown)) {
      console.log(printable(`  ${localTime(timestamp)}  ${status}  ${note}`.trimEnd()))
    }
    shown = command.timeline.length
    if (command.status in EXIT_STATUS || !options.wait) break
    command = await api.call('GET', path`/commands/${command.commandId}?wait=${POLL_SECONDS}`)
  }
  const { failure, response, status } = command
  report(options, command, () => [
    ...(failure ? [`${failure.code}: ${failure.message}`] : response === null ? [] : [wordsFor(response)]),
    ...(command.endsAt
      ? [
          `Its follow-up ${command.followUpId} is due at ${localTime(command.endsAt)}. To end it now: signalbox cancel ${command.commandId}`,
        ]
      : []),
  ])
  process.exitCode = EXIT_STATUS[status] ?? 0
}

function wordsFor(response: Json): string {
  const text = JSON.stringify(response)
  return Object.entries(CONFIRMATIONS).find(([by]) => text === `{"confirmedBy":"${by}"}`)?.[1] ?? text
}

async function followBatch(api: ApiClient, batch: BatchReply, options: SendOptions): Promise<void> {
  const { batchId, successful } = batch
  const rejected = batch.results.filter((result) => 'error' in result)
  let commands = batch.results.filter((result): result is CommandView => !('error' in result))
  if (options.wait) {
    await showProgress(api, batchId)
    commands = await api.list(path`/commands?batchId=${batchId}&`)
  }
  const unfinished = commands.filter(({ status }) => options.wait && status !== 'completed')
  const rows = [
    ...rejected.map(({ deviceId, error }) => [deviceId, 'not sent', error.message]),
    ...unfinished.map(({ deviceId, status, failure }) => [deviceId, status, failure?.message]),
  ]
  const unconfirmed = commands.filter(({ response }) => isObject(response) && response.confirmedBy === 'none').length
  const summary = options.wait
    ? `All ${successful} completed${unconfirmed > 0 ? `, ${unconfirmed} of them unconfirmed` : ''}`
    : `${batchId}: ${successful} ${successful === 1 ? 'command' : 'commands'} stored`
  report(options, { batchId, results: [...commands, ...rejected] }, () =>
    table(['DEVICE', 'STATUS', 'CAUSE'], rows, summary),
  )
  process.exitCode = rows.length === 0 ? 0 : EXIT_STATUS.failed
}
