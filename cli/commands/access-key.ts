import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report, table } from '../client/output.js'

interface KeyView {
  accessKeyId: string
  createdAt: string
  secretAccessKey?: string
}

export function addAccessKey(program: Command): void {
  const key = program.command('access-key').alias('access-keys').description("Add, list and remove keys for AWS's SDKs")

  clientCommand(key, 'add <user>', 'Give a user an access key', 'access-key add backend').action(
    async (user: string, options: ClientOptions) => {
      const made = await connect(options).call<KeyView>('POST', path`/users/${user}/access-keys`, {})
      report(options, made, () => [
        `# Acts as ${user}. The secret is shown this once.`,
        `export AWS_ACCESS_KEY_ID=${made.accessKeyId}`,
        `export AWS_SECRET_ACCESS_KEY=${made.secretAccessKey}`,
      ])
    },
  )

  clientCommand(key, 'list <user>', "List a user's access keys", 'access-key list backend').action(
    async (user: string, options: ClientOptions) => {
      const keys = await connect(options).list<KeyView>(path`/users/${user}/access-keys?`)
      const rows = keys.map((each) => [each.accessKeyId, localTime(each.createdAt)])
      report(options, keys, () => table(['ID', 'ADDED'], rows, `${user} has no access keys`))
    },
  )

  clientCommand(
    key,
    'remove <user> <id>',
    'Delete an access key',
    'access-key remove backend SB0123456789ABCDEF01',
  ).action(async (user: string, id: string, options: ClientOptions) =>
    report(options, await connect(options).call('DELETE', path`/users/${user}/access-keys/${id}`), () => [
      `Removed ${id}`,
    ]),
  )
}
