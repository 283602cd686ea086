import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import type { Trouble } from '../../router/actions/troubles.js'
import type { Attempt } from '../../router/webhooks/deliveries.js'
import { readFields, readSettings } from './arguments.js'
import { type ClientOptions, clientCommand, connect } from './connect.js'
import { localTime, report, table } from './output.js'
import { type TimedFlags, timedOptions } from './timed.js'

/** What a schedule or a reaction does, as the API shows it. */
export interface ActionView {
  publish?: { topic: string }
  command?: { type: string; deviceId?: string; deviceIds?: string[]; group?: string; options?: { for?: number } }
  webhook?: { url: string; secret?: string }
  warning?: string
}

/** On standard error, so that it is also seen with --json. */
export function warnOf({ warning }: ActionView): void {
  if (warning) console.error(printable(`Warning: ${warning}`))
}

export function describeAction({ publish, command, webhook }: ActionView): string {
  if (webhook) return `POST to ${webhook.url}`
  if (!command) return `publish to ${publish?.topic}`
  const { type, deviceId, deviceIds, group, options: { for: seconds } = {} } = command
  const length = seconds ? ` for ${seconds % 60 ? `${seconds} s` : `${seconds / 60} min`}` : ''
  return `${type} to ${deviceId ?? deviceIds?.join(',') ?? (group ? `group ${group}` : "the message's device")}${length}`
}

/** The command of a schedule or reaction, but for its target. */
export function orderOf(type: string, words: string[], flags: TimedFlags & { template?: boolean }): object {
  const options = timedOptions(type, flags)
  const payload = type === 'set' ? readSettings(words) : readFields(words)
  return { type, payload, options: Object.keys(options).length > 0 ? options : undefined, template: flags.template }
}

export interface Health {
  status: string
  /** An older server gives none. */
  trouble?: Trouble | null
}

export function describeStatus({ status, trouble }: Health): string {
  return trouble ? `${status}, FAILING` : status
}

export function describeTrouble({ trouble }: Health): string | undefined {
  return trouble ? `${localTime(trouble.timestamp)}: ${trouble.message}` : undefined
}

/** For under a table, whose cells are too narrow for the causes. */
export function troubleLines<Row extends Health>(rows: Row[], idOf: (row: Row) => string): string[] {
  const lines = rows.flatMap((row) => (row.trouble ? `${idOf(row)}  ${describeTrouble(row)}` : []))
  return lines.length > 0 ? ['', ...lines] : []
}

export function readHeaders(lines: string[] | undefined): Record<string, string> | undefined {
  const read = (line: string): [string, string] => {
    const colon = line.indexOf(':')
    if (colon === -1) throw new SetupError('--header takes a name, a colon and a value, such as "X-Key: abc"')
    return [line.slice(0, colon), line.slice(colon + 1)]
  }
  return lines && Object.fromEntries(lines.map(read))
}

export function addDeliveries(parent: Command, exampleId: string): void {
  const kind = parent.name()
  clientCommand(
    parent,
    'deliveries <id>',
    `List the attempts to ${kind === 'channel' ? 'send over it' : 'call its webhook'}`,
    `${kind} deliveries ${exampleId}`,
  ).action(async (id: string, options: ClientOptions) => {
    const all = await connect(options).list<Attempt>(path`/${kind}s/${id}/deliveries?`)
    const rows = all.map((each) => [
      localTime(each.time),
      each.webhookId,
      each.attempt,
      each.outcome,
      each.error ?? each.status,
      localTime(each.nextAttemptAt),
      each.answer,
    ])
    report(options, all, () =>
      table(['TIME', 'ID', 'ATTEMPT', 'OUTCOME', 'ANSWER', 'NEXT', 'ITS TEXT'], rows, 'No attempts yet'),
    )
  })
}
