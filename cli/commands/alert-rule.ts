import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import type { Preview } from '../../router/alerts/preview.js'
import type { RuleSettings } from '../../router/alerts/rule.js'
import type { PayloadCondition } from '../../router/conditions.js'
import { warnOf } from '../client/actions.js'
import { onlyOnce, readList } from '../client/arguments.js'
import { describeCondition, readCondition } from '../client/conditions.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report, table } from '../client/output.js'
import { readDuration } from '../client/timed.js'

type RuleView = RuleSettings & { ruleId: string; warning?: string }

interface AddOptions extends ClientOptions {
  device?: string[]
  group?: string
  if?: PayloadCondition
  offline?: true
  silent?: true | string
  for?: number
  clearIf?: PayloadCondition
  repeat?: number
  channel?: string[]
  message?: string
  dryRun?: true
}

export function addAlertRules(alert: Command): void {
  const condition = onlyOnce(readCondition, 'For a second, add a second rule.')
  clientCommand(
    alert,
    'add <name>',
    'Add an alert rule. With no --device or --group it covers every device',
    "alert add 'Cold store' --device store --if 'temperature > 6' --for 10m --clear-if 'temperature < 5' --repeat 30m",
    'alert add Silent --silent --for 1h',
    'alert add Offline --group valves --offline --for 5m',
  )
    .option('--device <ids>', 'One device, or several with commas between them', readList)
    .option('--group <name>', 'Each device of this group', onlyOnce(String, 'For a second, add a second rule.'))
    .option('--if <condition>', 'Fire when this holds of its state, such as "battery < 15"', condition)
    .option('--offline', 'Or when it is offline')
    .option('--silent [field]', 'Or when it sends no reading, or none of this field')
    .option('--for <duration>', 'Only once that has lasted this long', readDuration)
    .option('--clear-if <condition>', 'Resolve only when this holds', condition)
    .option('--repeat <duration>', 'Tell again this often, until it is acknowledged', readDuration)
    .option('--channel <names>', 'Tell these channels (default: the default ones)', readList)
    .option('--message <template>', 'In place of the standard message, in Liquid')
    .option('--dry-run', 'Only say how often it would have fired in the last week')
    .action(add)

  clientCommand(alert, 'rules', 'List alert rules', 'alert rules').action(async (options: ClientOptions) => {
    const all = await connect(options).list<RuleView>('/alert-rules?')
    const rows = all.map((each) => [
      each.ruleId,
      each.name,
      targetOf(each),
      whenOf(each),
      each.channels?.join() ?? 'default',
    ])
    report(options, all, () => [
      ...table(['ID', 'NAME', 'OF', 'WHEN', 'TELLS'], rows, 'No alert rules'),
      ...all.flatMap(({ ruleId, warning }) => (warning ? `${ruleId}: ${warning}` : [])),
    ])
  })

  clientCommand(
    alert,
    'remove <rule-id>',
    'Delete an alert rule, and end its alerts',
    'alert remove rul_0mgk3…',
  ).action(async (id: string, options: ClientOptions) => {
    report(options, await connect(options).call('DELETE', path`/alert-rules/${id}`), () => [`Removed ${id}`])
  })
}

async function add(name: string, options: AddOptions): Promise<void> {
  const {
    device,
    group,
    if: condition,
    offline,
    silent,
    clearIf: clearWhen,
    repeat,
    channel: channels,
    message,
  } = options
  if ([condition, offline, silent].filter((given) => given !== undefined).length !== 1)
    throw new SetupError('Give one of --if, --offline and --silent')
  if (device && group !== undefined) throw new SetupError('Give --device or --group, not both')
  if (silent && !options.for) throw new SetupError('--silent needs --for: how long a silence is too long')
  const when = condition ?? (offline ? { offline } : { silent: true, field: silent === true ? undefined : silent })
  const target = device?.length === 1 ? { deviceId: device[0] } : { deviceIds: device, group }
  const body = { name, ...target, when, for: options.for, clearWhen, repeat, channels, message }
  if (options.dryRun) {
    const found = await connect(options).call<Preview & { warning?: string }>('POST', '/alert-rules/preview', body)
    const { count, reason, days, devices, ofDevices } = found
    const part = devices < ofDevices ? `, on ${devices} of its ${ofDevices} devices` : ''
    const times = count === 1 ? 'once' : `${count} times`
    warnOf(found)
    return report(options, found, () => [reason ?? `It would have fired ${times} in the last ${days} days${part}`])
  }
  const made = await connect(options).call<RuleView>('POST', '/alert-rules', body)
  warnOf(made)
  report(options, made, () => [`Added ${made.ruleId}: ${targetOf(made)}, ${whenOf(made)}`])
}

function targetOf({ deviceId, deviceIds, group }: RuleView): string {
  return deviceId ?? deviceIds?.join() ?? (group === undefined ? 'every device' : `group ${group}`)
}

function whenOf({ when, for: seconds, clearWhen, repeat }: RuleView): string {
  const absence = when.offline ? 'offline' : `no ${when.field ?? 'reading'}`
  return [
    (when.operator ? describeCondition(when as PayloadCondition) : absence) + (seconds ? ` for ${seconds} s` : ''),
    clearWhen ? `until ${describeCondition(clearWhen)}` : [],
    repeat ? `again each ${repeat} s` : [],
  ]
    .flat()
    .join(', ')
}
