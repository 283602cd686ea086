import type { Command } from 'commander'
import type { BridgeView } from '../../broker/port.js'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { collect, readQos } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect, readTextFile } from '../client/connect.js'
import { facts, localTime, report, shellWord, table, VERSION_NAMES } from '../client/output.js'

interface AddOptions extends ClientOptions {
  in?: string[]
  out?: string[]
  both?: string[]
  qos: number
  localPrefix?: string
  remotePrefix?: string
  username?: string
  passwordFile?: string
  clientId?: string
  caFile?: string
  certFile?: string
  keyFile?: string
  protocolVersion?: string
}

export function addBridge(program: Command): void {
  const bridge = program.command('bridge').alias('bridges').description('Exchange messages with other brokers')

  clientCommand(
    bridge,
    'add <name> <broker-url>',
    'Add a bridge to an mqtt, mqtts, ws or wss address',
    "bridge add cloud mqtts://broker.example --out 'sensors/#' --in 'commands/#' --remote-prefix site1/",
    "bridge add shed mqtt://shed.lan --both '#' --local-prefix shed/ --username hub --password-file secret.txt",
  )
    .option('--out <filter>', 'Send these topics there. This and the next two may be repeated', collect)
    .option('--in <filter>', 'Bring these topics here', collect)
    .option('--both <filter>', 'Do both', collect)
    .option('--qos <level>', 'The highest QoS. At 0 nothing waits for a broker that is away', readQos, 1)
    .option('--local-prefix <text>', 'Stands before each filter here')
    .option('--remote-prefix <text>', 'Stands before each filter there')
    .option('--username <name>', 'The login at the other broker')
    .option('--password-file <file>', 'Its password')
    .option('--client-id <id>', 'The client id there (default: a random one)')
    .option('--ca-file <file>', "The CA of the other broker's certificate (default: the public CAs)")
    .option('--cert-file <file>', 'A client certificate')
    .option('--key-file <file>', 'Its key')
    .option('--protocol-version <version>', '3.1, 3.1.1 or 5 (default: 3.1.1)')
    .action(add)

  clientCommand(bridge, 'list', 'List bridges', 'bridge list').action(async (options: ClientOptions) => {
    const all = await connect(options).list<BridgeView>('/bridges?')
    const rows = all.map(({ name, url, status, queued, lastError }) => [name, url, status, queued, lastError])
    report(options, all, () => table(['NAME', 'URL', 'STATUS', 'QUEUED', 'LAST ERROR'], rows, 'No bridges'))
  })

  clientCommand(bridge, 'show <name>', "Show a bridge's state and topics", 'bridge show cloud').action(
    async (name: string, options: ClientOptions) => {
      const found = await connect(options).call<BridgeView>('GET', path`/bridges/${name}`)
      report(options, found, () => describe(found))
    },
  )

  clientCommand(
    bridge,
    'remove <name>',
    'Delete a bridge and the messages that wait for it',
    'bridge remove cloud',
  ).action(async (name: string, options: ClientOptions) => {
    const removed = await connect(options).call<BridgeView>('DELETE', path`/bridges/${name}`)
    report(options, removed, () => [`Removed ${name}${removed.queued ? `; messages dropped: ${removed.queued}` : ''}`])
  })
}

async function add(name: string, url: string, options: AddOptions): Promise<void> {
  const { qos, localPrefix, remotePrefix, username, clientId, protocolVersion } = options
  const topics = (['out', 'in', 'both'] as const).flatMap((direction) =>
    (options[direction] ?? []).map((filter) => ({ filter, direction, qos, localPrefix, remotePrefix })),
  )
  if (topics.length === 0) throw new SetupError('Name the topics to bridge, with --out, --in or --both')
  const read = (file: string | undefined): string | undefined => file && readTextFile(file)
  const made = await connect(options).call<BridgeView>('POST', '/bridges', {
    ...{ name, url, username, clientId, protocolVersion, topics },
    password: read(options.passwordFile)?.replace(/\r?\n$/, ''),
    caPem: read(options.caFile),
    certificatePem: read(options.certFile),
    privateKeyPem: read(options.keyFile),
  })
  report(options, made, () => [
    `Added ${name}. To see whether it connects:`,
    `  signalbox bridge show ${shellWord(name)}`,
  ])
}

function describe(bridge: BridgeView): string[] {
  const login = [bridge.username, bridge.hasPassword && 'a password', bridge.hasCertificate && 'a certificate']
  const known = {
    Name: bridge.name,
    URL: `${bridge.url} (MQTT ${VERSION_NAMES[bridge.protocolVersion]})`,
    'Client id': bridge.clientId,
    Login: login.filter(Boolean).join(', ') || 'none',
    Status: bridge.status,
    'Last error': bridge.lastError ?? 'none',
    Queued: bridge.queued,
    Added: localTime(bridge.createdAt),
  }
  const rows = bridge.topics.map(({ filter, direction, qos, localPrefix, remotePrefix }) => [
    localPrefix + filter,
    direction,
    remotePrefix + filter,
    qos,
  ])
  return [...facts(known), '', ...table(['HERE', 'DIRECTION', 'THERE', 'QOS'], rows, '')]
}
