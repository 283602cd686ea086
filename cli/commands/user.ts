import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { adminTokenFile } from '../../server/server-file.js'
import {
  type ClientOptions,
  clientCommand,
  connect,
  dataDirOf,
  localClient,
  localServer,
  readTextFile,
} from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'

interface UserView {
  name: string
  role: string
  createdAt: string
  token?: string
}

export function addUser(program: Command): void {
  const user = program.command('user').alias('users').description('Add, list and remove users')

  clientCommand(user, 'add <name>', 'Add a user', 'user add night-shift --role operator')
    .option('--role <role>', 'admin, operator, viewer or one of your own', 'viewer')
    .option('--password-file <file>', 'A password for MQTT and the console. Without one, the token serves')
    .option('--mqtt-only', 'Shut the user out of the API and the console')
    .action(
      async (name: string, options: ClientOptions & { role: string; passwordFile?: string; mqttOnly?: boolean }) => {
        const password = options.passwordFile && readTextFile(options.passwordFile).replace(/\r?\n$/, '')
        const made = await connect(options).call<UserView>('POST', '/users', {
          name,
          role: options.role,
          password,
          mqttOnly: options.mqttOnly,
        })
        report(options, made, () => [`Added ${name} as ${made.role}. The token, shown this once:`, `  ${made.token}`])
      },
    )

  clientCommand(user, 'list', 'List users', 'user list').action(async (options: ClientOptions) => {
    const users = await connect(options).list<UserView>('/users?')
    report(options, users, () =>
      table(
        ['NAME', 'ROLE', 'ADDED'],
        users.map((each) => [each.name, each.role, localTime(each.createdAt)]),
        '',
      ),
    )
  })

  clientCommand(user, 'remove <name>', 'Delete a user', 'user remove night-shift').action(
    async (name: string, options: ClientOptions) =>
      report(options, await connect(options).call('DELETE', path`/users/${name}`), () => [`Removed ${name}`]),
  )

  const adminToken = program.command('admin-token').description('Replace a lost admin token')
  clientCommand(
    adminToken,
    'reset',
    "Give admin a new token. It needs no token, only the server's data folder",
    'admin-token reset',
  ).action(async (options: ClientOptions) => {
    if (options.url) throw new SetupError("This works only on the server's own machine: give --data-dir, not --url")
    const dataDir = dataDirOf(options)
    const server = localServer(dataDir)
    const { token } = await localClient(server).call<UserView>('POST', '/auth/recover', {
      recoveryKey: server.recoveryKey,
    })
    report(options, { token }, () => [`The new admin token, also in ${adminTokenFile(dataDir)}:`, `  ${token}`])
  })
}
