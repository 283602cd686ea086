import type { Command } from 'commander'
import type { Permissions } from '../../access/permissions.js'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { warnOf } from '../client/actions.js'
import { readList } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report, table } from '../client/output.js'

interface RoleView extends Permissions {
  name: string
  builtIn: boolean
  warning?: string
}

interface SeeOptions extends ClientOptions {
  devices?: string[]
  groups?: string[]
  all?: boolean
  none?: boolean
}

export function addRole(program: Command): void {
  const role = program.command('role').alias('roles').description('List roles, and say what one may see')

  clientCommand(role, 'list', 'List roles', 'role list').action(async (options: ClientOptions) => {
    const roles = await connect(options).list<RoleView>('/workspace/roles?')
    const typesOf = ({ commands }: RoleView): string[] =>
      Object.keys(commands).filter((type) => commands[type]?.allowed)
    const rows = roles.map((each) => [each.name, typesOf(each).join(','), describeSeen(each)])
    report(options, roles, () => table(['NAME', 'COMMANDS', 'ALSO SEES'], rows, ''))
  })

  clientCommand(
    role,
    'see <role>',
    'Set the devices that a role may read beside those that it may command. A new name makes a role',
    'role see grafana --groups greenhouse,cellar',
  )
    .option('--devices <ids>', 'With commas between them', readList)
    .option('--groups <names>', 'With commas between them', readList)
    .option('--all', 'Every device')
    .option('--none', 'Only those that it may command')
    .action(async (name: string, options: SeeOptions) => {
      const { devices, groups: deviceGroups, all, none } = options
      if ([devices ?? deviceGroups, all, none].filter(Boolean).length !== 1)
        throw new SetupError('Give --devices or --groups, or else --all or --none')
      const see = all ?? (none ? null : { devices, deviceGroups })
      const edited = await connect(options).call<RoleView>('PATCH', path`/workspace/roles/${name}/permissions`, { see })
      warnOf(edited)
      report(options, edited, () => [`Beside what it may command, ${name} sees: ${describeSeen(edited) || 'nothing'}`])
    })
}

function describeSeen({ builtIn, see }: RoleView): string {
  if (builtIn || see === true) return 'every device'
  return [...(see?.devices ?? []), ...(see?.deviceGroups ?? []).map((group) => `group ${group}`)].join(', ')
}
