import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import type { Guard } from '../../router/guards/guard.js'
import type { Run } from '../../scheduler/schedule.js'
import type { TimingInput } from '../../scheduler/timing.js'
import {
  type ActionView,
  addDeliveries,
  describeAction,
  describeStatus,
  type Health,
  orderOf,
  troubleLines,
  warnOf,
} from '../client/actions.js'
import { FIELDS_HELP, onlyOnce, readNumber, readTarget } from '../client/arguments.js'
import { describeGuards, type GuardFlags, guardsOf, withGuardFlags } from '../client/conditions.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'
import { type TimedFlags, withTimedFlags } from '../client/timed.js'
import { describeTiming, readDays, readOffset, type TimingFlags, timingOf } from '../client/timing.js'

interface AddOptions extends ClientOptions, TimingFlags, TimedFlags, GuardFlags {
  group?: boolean
  name?: string
  template?: boolean
}

interface ScheduleView extends ActionView, Health {
  scheduleId: string
  name: string | null
  nextRunAt: string | null
  runCount: number
  schedule: TimingInput
  onlyIf?: Guard[]
}

export function addSchedule(program: Command): void {
  const schedule = program.command('schedule').alias('schedules').description('Add, list and cancel schedules')

  const adding = clientCommand(
    schedule,
    'add',
    'Schedule a command',
    "schedule add valve-3 set state=on --for 12m --at sunrise --on mon,wed,fri --unless 'soil moisture > 40'",
    'schedule add hubble neopolitan.update say=Lunch --cron "0 12 * * 1-5"',
    'schedule add --group cellar config mode=lowPower --at "2027-06-05 22:00" --every day --days 7',
  )
    .argument('<target>', 'A device, several with commas between them, or with --group a group')
    .argument('<type>', 'The command type')
    .argument('[payload...]', FIELDS_HELP)
    .option('--group', 'The target is a group')
    .option(
      '--at <time>',
      'The time of the only or first run, or dawn, sunrise, sunset or dusk',
      onlyOnce(String, 'For a second time, add a second schedule.'),
    )
    .option('--on <days>', 'Such as mon,wed,fri or mon-fri, for the sun or a time of day', readDays)
    .option('--offset <duration>', 'After the sun, or like -30m before it', readOffset)
    .option('--location <lat,lon>', "For the sun (default: the server's)")
    .option('--every <period>', 'hour, day, week or month')
    .option('--cron <line>', 'Instead of --at')
    .option('--timezone <zone>', "Such as Europe/Berlin (default: the server's)")
    .option('--days <count>', 'End this many days after the first run', readNumber)
    .option('--name <text>', 'A name for people')
    .option('--template', "The payload's strings are Liquid templates")
  withGuardFlags(withTimedFlags(adding)).action(add)

  clientCommand(schedule, 'list', 'List the active schedules, soonest first', 'schedule list --all')
    .option('--all', 'Also the paused and ended ones')
    .action(async (options: ClientOptions & { all?: boolean }) => {
      const all = await connect(options).list<ScheduleView>(options.all ? '/schedules?' : '/schedules?sort=next&')
      const rows = all.map((each) => [
        each.scheduleId,
        each.name,
        describeAction(each),
        describeTiming(each.schedule) + describeGuards(each.onlyIf),
        describeStatus(each),
        localTime(each.nextRunAt),
        each.runCount,
      ])
      report(options, all, () => [
        ...table(['ID', 'NAME', 'WHAT', 'WHEN', 'STATUS', 'NEXT RUN', 'RUNS'], rows, 'No schedules'),
        ...troubleLines(all, (each) => each.scheduleId),
      ])
    })

  clientCommand(schedule, 'runs <id>', 'List its runs, and why any was skipped', 'schedule runs sch_0mgk3…').action(
    async (id: string, options: ClientOptions) => {
      const all = await connect(options).list<Run & { commandStatus?: string }>(path`/schedules/${id}/runs?`)
      const detailOf = (run: (typeof all)[number]): string =>
        run.reason ??
        run.failure?.message ??
        [run.commandId ?? run.batchId ?? run.webhookId, run.commandStatus].join(' ')
      // A table would cut the reasons short.
      const lines = all.map((run) => `${localTime(run.dueAt)}  ${run.outcome.padEnd(7)}  ${detailOf(run)}`.trimEnd())
      report(options, all, () => (lines.length > 0 ? lines : ['No runs yet']))
    },
  )

  clientCommand(schedule, 'cancel <id>', 'Cancel a schedule', 'schedule cancel sch_0mgk3…').action(
    async (id: string, options: ClientOptions) =>
      report(options, await connect(options).call('DELETE', path`/schedules/${id}`), () => [`Cancelled ${id}`]),
  )
  addDeliveries(schedule, 'sch_0mgk3…')
}

async function add(target: string, type: string, words: string[], options: AddOptions): Promise<void> {
  const made = await connect(options).call<ScheduleView>('POST', '/schedules', {
    name: options.name,
    schedule: timingOf(options),
    onlyIf: guardsOf(options),
    command: { ...readTarget(target, options.group), ...orderOf(type, words, options) },
  })
  const when = made.schedule.sun ? `, at ${describeTiming(made.schedule)}` : ''
  warnOf(made)
  report(options, made, () => [
    `Added ${made.scheduleId}: ${describeAction(made)}${when}${describeGuards(made.onlyIf)}, first at ${localTime(made.nextRunAt)}`,
  ])
}
