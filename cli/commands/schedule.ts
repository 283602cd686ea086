import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import {
  type ActionView,
  addDeliveries,
  describeAction,
  describeStatus,
  type Health,
  troubleLines,
  warnOf,
} from '../client/actions.js'
import { FIELDS_HELP, readFields, readNumber, readTarget } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'

const PERIODS: Record<string, string> = { hour: 'hourly', day: 'daily', week: 'weekly', month: 'monthly' }

interface AddOptions extends ClientOptions {
  group?: boolean
  at?: string
  every?: string
  cron?: string
  timezone?: string
  days?: number
  name?: string
}

interface ScheduleView extends ActionView, Health {
  scheduleId: string
  name: string | null
  nextRunAt: string | null
  runCount: number
  schedule: { cron?: string; recurring?: string }
}

export function addSchedule(program: Command): void {
  const schedule = program.command('schedule').alias('schedules').description('Add, list and cancel schedules')

  clientCommand(
    schedule,
    'add',
    'Schedule a command',
    'schedule add hubble neopolitan.update say=Lunch --cron "0 12 * * 1-5"',
    'schedule add --group cellar config mode=lowPower --at "2027-06-05 22:00" --every day --days 7',
  )
    .argument('<target>', 'A device, several with commas between them, or with --group a group')
    .argument('<type>', 'The command type')
    .argument('[payload...]', FIELDS_HELP)
    .option('--group', 'The target is a group')
    .option('--at <time>', 'The time of the only or first run')
    .option('--every <period>', 'hour, day, week or month')
    .option('--cron <line>', 'Instead of --at')
    .option('--timezone <zone>', "Such as Europe/Berlin (default: the server's)")
    .option('--days <count>', 'End this many days after the first run', readNumber)
    .option('--name <text>', 'A name for people')
    .action(add)

  clientCommand(schedule, 'list', 'List the active schedules, soonest first', 'schedule list --all')
    .option('--all', 'Also the paused and ended ones')
    .action(async (options: ClientOptions & { all?: boolean }) => {
      const all = await connect(options).list<ScheduleView>(options.all ? '/schedules?' : '/schedules?sort=next&')
      const rows = all.map((each) => [
        each.scheduleId,
        each.name,
        describeAction(each),
        each.schedule.cron ?? each.schedule.recurring ?? 'once',
        describeStatus(each),
        localTime(each.nextRunAt),
        each.runCount,
      ])
      report(options, all, () => [
        ...table(['ID', 'NAME', 'WHAT', 'WHEN', 'STATUS', 'NEXT RUN', 'RUNS'], rows, 'No schedules'),
        ...troubleLines(all, (each) => each.scheduleId),
      ])
    })

  clientCommand(schedule, 'cancel <id>', 'Cancel a schedule', 'schedule cancel sch_0mgk3…').action(
    async (id: string, options: ClientOptions) =>
      report(options, await connect(options).call('DELETE', path`/schedules/${id}`), () => [`Cancelled ${id}`]),
  )
  addDeliveries(schedule, 'sch_0mgk3…')
}

async function add(target: string, type: string, words: string[], options: AddOptions): Promise<void> {
  const { at: time, every, cron, timezone, days: endAfter, name } = options
  if ((time === undefined) === (cron === undefined))
    throw new SetupError('Give either --at, with --every if it is to repeat, or --cron')
  const made = await connect(options).call<ScheduleView>('POST', '/schedules', {
    name,
    schedule: { time, recurring: every && (PERIODS[every] ?? every), cron, timezone, endAfter },
    command: { ...readTarget(target, options.group), type, payload: readFields(words) },
  })
  warnOf(made)
  report(options, made, () => [
    `Added ${made.scheduleId}: ${describeAction(made)}, first at ${localTime(made.nextRunAt)}`,
  ])
}
