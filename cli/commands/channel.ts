import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import type { TestResult } from '../../router/channels/channels.js'
import { addDeliveries, readHeaders } from '../client/actions.js'
import { collect, readList } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect, readTextFile } from '../client/connect.js'
import { report, shellWord, table } from '../client/output.js'

interface ChannelView {
  name: string
  kind: string
  default: boolean
  server: string
  failure: string | null
  secret?: string
}

interface Options extends ClientOptions {
  default?: boolean
  tokenFile?: string
  chatId?: string
  from?: string
  to?: string[]
  caFile?: string
  header?: string[]
  secretFile?: string
  body?: string
}

export function addChannel(program: Command): void {
  const channel = program.command('channel').alias('channels').description('Say where alerts are sent')

  withFlags(
    clientCommand(
      channel,
      'add <name> <kind> [address]',
      'Add a channel: ntfy, slack, discord, teams, telegram, email or webhook. @file reads the address from a file',
      'channel add phone ntfy https://ntfy.sh/a-topic-that-nobody-guesses --default',
      'channel add family telegram --token-file bot-token.txt --chat-id -1001234567890',
      'channel add office email @smtp-url.txt --from box@example.com --to me@example.com',
    ),
  ).action(async (name: string, kind: string, address: string | undefined, options: Options) => {
    const made = await connect(options).call<ChannelView>('POST', '/channels', {
      name,
      kind,
      ...fieldsOf(address, options),
    })
    report(options, made, () => [
      ...(made.secret ? [`Its calls are signed with ${made.secret}  (shown this once)`] : []),
      ...(made.default
        ? []
        : ["It is no default, so it gets only the alerts of rules that name it, and not the server's own."]),
      `Added ${made.name}. To try it:`,
      `  signalbox channel test ${shellWord(made.name)}`,
    ])
  })

  withFlags(clientCommand(channel, 'change <name> [address]', 'Change a channel', 'channel change phone --default'))
    .option('--no-default', 'Only the alerts of rules that name it')
    .action(async (name: string, address: string | undefined, options: Options) => {
      const changed = await connect(options).call('PATCH', path`/channels/${name}`, fieldsOf(address, options))
      report(options, changed, () => [`Changed ${name}`])
    })

  clientCommand(channel, 'list', 'List channels', 'channel list').action(async (options: ClientOptions) => {
    const all = await connect(options).list<ChannelView>('/channels?')
    const rows = all.map((each) => [
      each.name,
      each.kind,
      each.server,
      each.default ? 'yes' : 'no',
      each.failure ? 'yes' : 'no',
    ])
    report(options, all, () => [
      ...table(['NAME', 'KIND', 'SERVER', 'DEFAULT', 'FAILING'], rows, 'No channels'),
      ...all.flatMap(({ failure }) => failure ?? []),
    ])
  })

  clientCommand(
    channel,
    'test <name>',
    "Send a message now, and show the service's answer",
    'channel test phone',
  ).action(async (name: string, options: ClientOptions) => {
    const result = await connect(options).call<TestResult>('POST', path`/channels/${name}/test`)
    report(options, result, () => [
      result.error ? `Not sent. ${result.error}` : `Sent. The answer was ${result.status} ${result.answer}`.trim(),
    ])
    if (!result.ok) process.exitCode = 1
  })

  clientCommand(channel, 'remove <name>', 'Delete a channel, and what waits for it', 'channel remove phone').action(
    async (name: string, options: ClientOptions) => {
      report(options, await connect(options).call('DELETE', path`/channels/${name}`), () => [`Removed ${name}`])
    },
  )
  addDeliveries(channel, 'phone')
}

function withFlags(command: Command): Command {
  return command
    .option('--default', "It gets the server's own alerts, and those of rules that name no channel")
    .option('--token-file <file>', "telegram: the bot's token. ntfy: an access token")
    .option('--chat-id <id>', 'telegram: the chat')
    .option('--from <address>', 'email: the sender')
    .option('--to <addresses>', 'email: the recipients, with commas between them', readList)
    .option('--ca-file <file>', "email: the CA of the mail server's certificate (default: the public CAs)")
    .option('--header <line>', 'webhook: a header, such as "X-Key: abc". It may be repeated', collect)
    .option('--secret-file <file>', 'webhook: the secret that signs it (default: a new one, shown once)')
    .option('--body <template>', 'webhook: its body in place of the standard one, in Liquid')
}

function fieldsOf(address: string | undefined, options: Options): object {
  const { chatId, from, to, header, body } = options
  if (address === undefined && options.token?.includes(':'))
    throw new SetupError("--token is your own token for Signalbox. Give the bot's with --token-file")
  const read = (file: string | undefined): string | undefined => file && readTextFile(file)
  return {
    url: address?.startsWith('@') ? read(address.slice(1)) : address,
    ...{ default: options.default, chatId, from, to, body, headers: readHeaders(header) },
    ...{ token: read(options.tokenFile), caPem: read(options.caFile), secret: read(options.secretFile) },
  }
}
