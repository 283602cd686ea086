import { pipeline } from 'node:stream/promises'
import type { Command } from 'commander'
import type { TelemetryTopic } from '../../access/telemetry-topics.js'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import type { Series } from '../../router/telemetry/telemetry-history.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { facts, report, table } from '../client/output.js'

interface HistoryOptions extends ClientOptions {
  fields?: string
  from?: string
  to?: string
  step?: string
  timezone?: string
  csv?: boolean
}

interface SourceOptions extends ClientOptions {
  add?: string
  as?: string
  remove?: string
  timeField?: string | false
}

interface Sources {
  telemetryTopic: string | null
  telemetryTopics: TelemetryTopic[]
  timeField: string | null
  /** Only a described device has these. */
  controls?: object
  dialectTopics: { publish: string[] }
}

export function addDeviceTelemetry(device: Command): void {
  clientCommand(
    device,
    'history <id>',
    "List a device's readings over time",
    'device history pump --fields litres --step day --from 2027-03-01',
    'device history pump --step hour --csv > pump.csv',
  )
    .option('--fields <names>', 'With commas between them (default: all)')
    .option('--from <time>', 'The start (default: a day before the end)')
    .option('--to <time>', 'The end (default: now)')
    .option('--step <step>', 'minute, hour, day or month', 'hour')
    .option('--timezone <zone>', "Whose days and clocks (default: the server's)")
    .option('--csv', 'For a spreadsheet')
    .action(history)

  clientCommand(
    device,
    'telemetry <id>',
    "Show or change where a device's readings come from",
    "device telemetry pump --add 'cellar/pump/#'",
    'device telemetry boiler --add shelly/status/switch:1 --as heater',
    'device telemetry logger --time-field ts',
  )
    .option('--add <filter>', 'A further topic whose messages count as its telemetry')
    .option('--as <name>', "With --add: put that topic's fields under this name")
    .option('--remove <filter>', 'Stop taking one')
    .option('--time-field <field>', 'Where a reading has its own time')
    .option('--no-time-field', 'File each reading under its arrival')
    .action(sources)
}

async function history(id: string, options: HistoryOptions): Promise<void> {
  const { fields, from, to, step, timezone, csv } = options
  const given = Object.entries({ fields, from, to, step, timezone, format: csv && 'csv' })
  const query = new URLSearchParams(given.filter((entry): entry is [string, string] => Boolean(entry[1])))
  const route = `${path`/devices/${id}/telemetry`}?${query}`
  if (csv) return pipeline(await connect(options).open('GET', route), process.stdout, { end: false })
  const reply = await connect(options).call<Series & { timezone: string }>('GET', route)
  const format = new Intl.DateTimeFormat('sv-SE', { timeZone: reply.timezone, dateStyle: 'short', timeStyle: 'short' })
  const rows = Object.entries(reply.series).flatMap(([field, points]) =>
    points.map(({ time, min, mean, max, count }) => [
      ...[format.format(new Date(time)), field],
      ...[min, Number(mean.toPrecision(7)), max, count],
    ]),
  )
  const heads = [`TIME (${reply.timezone})`, 'FIELD', 'MIN', 'MEAN', 'MAX', 'COUNT']
  report(options, reply, () => table(heads, rows, 'No readings in this range'))
}

async function sources(id: string, options: SourceOptions): Promise<void> {
  const { add, as, remove, timeField } = options
  if (as !== undefined && add === undefined) throw new SetupError('--as names the topic that --add gives')
  const api = connect(options)
  const route = path`/devices/${id}`
  const { filterOf } = await import('../../access/telemetry-topics.js')
  let device = await api.call<Sources>('GET', route)
  if (remove !== undefined && !device.telemetryTopics.map(filterOf).includes(remove))
    throw new SetupError(`${id} has no telemetry topic ${remove}`)
  const telemetryTopics = device.telemetryTopics.filter((entry) => ![add, remove].includes(filterOf(entry)))
  if (add !== undefined) telemetryTopics.push(as === undefined ? add : { topic: add, as })
  const edit = {
    ...((add ?? remove) !== undefined && { telemetryTopics }),
    ...(timeField !== undefined && { timeField: timeField === false ? null : timeField }),
  }
  if (Object.keys(edit).length > 0) device = await api.call<Sources>('PATCH', route, edit)
  report(options, device, () => [
    ...(device.controls ? device.dialectTopics.publish : [device.telemetryTopic]).flatMap((topic) =>
      facts({ 'Own topic': topic }),
    ),
    ...device.telemetryTopics.flatMap((entry) =>
      facts({ Topic: typeof entry === 'string' ? entry : `${entry.topic}  as ${entry.as}` }),
    ),
    ...facts({ Time: device.timeField ? `the field ${device.timeField}` : 'of arrival' }),
  ])
}
