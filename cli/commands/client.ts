import { type Command, Option } from 'commander'
import type { ClientView, RefusedLogin } from '../../broker/port.js'
import { path } from '../../common/api-client.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { facts, localTime, report, table, VERSION_NAMES } from '../client/output.js'

interface ListOptions extends ClientOptions {
  search?: string
  connected?: boolean
  away?: boolean
}

export function addClient(program: Command): void {
  const client = program.command('client').alias('clients').description('See who is connected, and who was refused')

  clientCommand(client, 'list', 'List MQTT connections and stored sessions', 'client list --search pump')
    .option('--search <text>', 'Part of a client id, a name or an address')
    .option('--connected', 'Only those that are connected')
    .addOption(new Option('--away', 'Only stored sessions whose client is not').conflicts('connected'))
    .action(list)

  clientCommand(client, 'show <client-id>', 'Show a client and its subscriptions', 'client show pump').action(
    async (id: string, options: ClientOptions) => {
      const found = await connect(options).call<ClientView>('GET', path`/clients/${id}`)
      report(options, found, () => describe(found))
    },
  )

  clientCommand(client, 'disconnect <client-id>', 'Close its connection', 'client disconnect pump --session')
    .option('--session', 'End its stored session too, with the messages that wait in it')
    .action(async (id: string, options: ClientOptions & { session?: boolean }) => {
      const ended = await connect(options).call(
        'DELETE',
        path`/clients/${id}?session=${String(options.session ?? false)}`,
      )
      report(options, ended, () => [`${id} is disconnected${options.session ? ', and its session has ended' : ''}`])
    })

  clientCommand(client, 'refused', 'Show the latest refused logins, each with its fix', 'client refused').action(
    async (options: ClientOptions) => {
      const all = await connect(options).list<RefusedLogin>('/refused-logins?')
      report(options, all, () => (all.length > 0 ? all.flatMap(describeRefusal) : ['No login has been refused']))
    },
  )
}

async function list(options: ListOptions): Promise<void> {
  const { search = '', connected, away } = options
  const which = connected || away ? `connected=${!away}&` : ''
  const all = await connect(options).list<ClientView>(path`/clients?search=${search}&` + which)
  const rows = all.map((each) => [
    each.clientId,
    each.principal,
    each.idConflict ? 'id conflict' : each.connected ? 'connected' : 'away',
    localTime(each.connectedAt ?? each.disconnectedAt),
    each.address,
    each.transport,
    each.subscriptions.length,
    each.queued,
  ])
  const heads = ['CLIENT ID', 'LOGIN', 'STATUS', 'SINCE', 'ADDRESS', 'OVER', 'SUBSCRIPTIONS', 'QUEUED']
  const conflicts = all.flatMap(({ idConflict }) => (idConflict ? ['', idConflict.message] : []))
  report(options, all, () => [...table(heads, rows, 'No clients'), ...conflicts])
}

function describe(client: ClientView): string[] {
  const { connected, address, transport, protocolVersion, keepalive } = client
  const known = {
    'Client id': client.clientId,
    Login: `${client.principal} (${client.principalKind})`,
    Status: connected ? 'connected' : 'away',
    Since: localTime(client.connectedAt ?? client.disconnectedAt),
    From: address && `${address}, MQTT ${VERSION_NAMES[protocolVersion ?? 4]} over ${transport}`,
    'Keep-alive': keepalive === null ? null : keepalive ? `${keepalive} s` : 'none',
    Session: client.persistent ? 'stored' : 'ends with the connection',
    Messages: `${client.queued} queued, ${client.inFlight} unacknowledged`,
    Node: client.node,
    Problem: client.idConflict?.message ?? null,
  }
  const rows = client.subscriptions.map(({ filter, qos }) => [filter, qos])
  return [...facts(known), '', ...table(['FILTER', 'QOS'], rows, 'No subscriptions')]
}

function describeRefusal({ time, clientId, username, address, transport, cause, fix, count }: RefusedLogin): string[] {
  const who = [clientId, username && `as ${username}`, `from ${address} over ${transport}`].filter(Boolean).join(' ')
  return [`${localTime(time)}  ${who}${count > 1 ? `, ${count} times` : ''}`, `  Cause: ${cause}`, `  Fix:   ${fix}`]
}
