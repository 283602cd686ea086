import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import type { AlertView } from '../../router/alerts/alert.js'
import { warnOf } from '../client/actions.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { facts, localTime, report, table } from '../client/output.js'
import { readDuration } from '../client/timed.js'
import { addAlertRules } from './alert-rule.js'

const EXAMPLE_ID = 'alr_0mgk3…'

interface SilenceView {
  silenceId: string
  deviceId: string | null
  group: string | null
  until: string
  createdBy: string
  warning?: string
}

interface SilenceOptions extends ClientOptions {
  group?: boolean
  for?: number
  until?: string
}

export function addAlert(program: Command): void {
  const alert = program.command('alert').alias('alerts').description('See and acknowledge alerts, and set their rules')

  clientCommand(alert, 'list', 'List the alerts that are not resolved', 'alert list', 'alert list --all --device store')
    .option('--all', 'The resolved ones too')
    .option('--device <id>', 'Only those of this device')
    .action(async (options: ClientOptions & { all?: boolean; device?: string }) => {
      const query = new URLSearchParams({
        ...(!options.all && { status: 'open' }),
        ...(options.device !== undefined && { deviceId: options.device }),
      })
      const all = await connect(options).list<AlertView>(`/alerts?${query}&`)
      const [head = '', ...rows] = table(
        ['ID', 'STATUS', 'STARTED', 'TITLE'],
        all.map(({ alertId, status, startedAt, title }) => [alertId, status, localTime(startedAt), title]),
        options.all ? 'No alerts' : 'Nothing is firing',
      )
      report(options, all, () => [head, ...all.flatMap((each, index) => [rows[index] ?? '', `  ${inWords(each)}`])])
    })

  const onOne = (verb: string, about: string, method: string, step = ''): Command =>
    clientCommand(alert, `${verb} <id>`, about, `alert ${verb} ${EXAMPLE_ID}`).action(
      async (id: string, options: ClientOptions) => {
        const found = await connect(options).call<AlertView>(method, path`/alerts/${id}` + step)
        report(options, found, () => describe(found))
      },
    )
  onOne('show', 'Show an alert', 'GET')
  onOne('acknowledge', "Stop an alert's repeats", 'POST', '/acknowledge').alias('ack')
  onOne('resolve', 'End an alert by hand', 'POST', '/resolve')
  addAlertRules(alert)
  addSilences(alert)
}

function addSilences(alert: Command): void {
  const about = "Record a device's alerts without sending them"
  clientCommand(
    alert,
    'silence <target>',
    about,
    'alert silence store --for 2h',
    "alert silence cold --group --until '2027-03-08 07:00'",
  )
    .option('--group', 'The target is a group')
    .option('--for <duration>', 'For this long, such as 90m', readDuration)
    .option('--until <time>', "Or until this time, in the server's zone")
    .action(async (target: string, options: SilenceOptions) => {
      if ((options.for === undefined) === (options.until === undefined))
        throw new SetupError('Give one of --for and --until')
      const until = options.until ?? Math.round(Date.now() + (options.for ?? 0) * 1000)
      const body = { [options.group ? 'group' : 'deviceId']: target, until }
      const made = await connect(options).call<SilenceView>('POST', '/silences', body)
      warnOf(made)
      report(options, made, () => [`Silenced ${target} until ${localTime(made.until)} (${made.silenceId})`])
    })

  clientCommand(alert, 'silences', 'List silences', 'alert silences').action(async (options: ClientOptions) => {
    const all = await connect(options).list<SilenceView>('/silences?')
    const rows = all.map((each) => [
      each.silenceId,
      each.deviceId ?? `group ${each.group}`,
      localTime(each.until),
      each.createdBy,
    ])
    report(options, all, () => table(['ID', 'OF', 'UNTIL', 'BY'], rows, 'No silences'))
  })

  clientCommand(alert, 'unsilence <id>', 'End a silence now', 'alert unsilence sil_0mgk3…').action(
    async (id: string, options: ClientOptions) => {
      report(options, await connect(options).call('DELETE', path`/silences/${id}`), () => [`Ended ${id}`])
    },
  )
}

function inWords({ message, count }: AlertView): string {
  return message.replaceAll('\n', ' ') + (count > 1 ? ` (${count} times)` : '')
}

function describe(alert: AlertView): string[] {
  const { acknowledgedBy, acknowledgedAt, resolvedAt } = alert
  return facts({
    Id: alert.alertId,
    Status: alert.status,
    Title: `${alert.title} (${alert.ruleId ?? alert.code})`,
    Message: inWords(alert),
    Device: alert.deviceId,
    About: alert.subject,
    Started: localTime(alert.startedAt),
    Seen: acknowledgedBy && `${localTime(acknowledgedAt)}, by ${acknowledgedBy}`,
    Resolved: resolvedAt && `${localTime(resolvedAt)}: ${alert.resolution}`,
  })
}
