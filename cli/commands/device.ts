import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { programName } from '../banner.js'
import { readFields, readList } from '../client/arguments.js'
import { type CertificateFiles, filesIn, type Issued, saveCertificate } from '../client/certificate-files.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, printJson, report, shellWord, table } from '../client/output.js'
import { addDeviceImport } from './device-import.js'
import { addDeviceTelemetry } from './device-telemetry.js'

interface DeviceView {
  id: string
  name: string | null
  dialect: string
  groups: string[]
  online: boolean
  lastSeenAt: string | null
  dialectTopics: { subscribe: string[] }
  controls?: object
  token?: string
}

interface AddOptions extends ClientOptions {
  dialect?: string
  name?: string
  group?: string[]
  topic?: string
  carrier?: string
  describe?: string
  signCommands?: boolean
  out?: string
}

interface ServerInfo {
  urls: { mqtt?: string; mqtts?: string }
  usesBuiltInCa: boolean
}

export function addDevice(program: Command): void {
  const device = program.command('device').alias('devices').description('Add, list and remove devices')

  clientCommand(
    device,
    'add <id>',
    'Add a device, and write its certificate files',
    'device add hubble',
    'device add pump --dialect deiot --group cellar',
    'device add pump --dialect tasmota --topic pump',
    'device add valve --dialect custom --describe @valve.json',
  )
    .option(
      '--dialect <name>',
      'deiot (the default), neo (the agent), biot, cococo, aws (jobs), tasmota, shelly, zigbee2mqtt, custom, or one from a plugin',
    )
    .option('--topic <topic>', 'For tasmota, shelly and zigbee2mqtt: what its topics are made from')
    .option('--carrier <name>', 'For those and custom: the only user, device or bridge that may speak for it')
    .option('--describe <json>', 'For those and custom: its controls, readings and availability, as JSON or @file')
    .option('--name <text>', 'A name for people')
    .option('--group <names>', 'Groups, with commas between them', readList)
    .option('--sign-commands', 'Sign the commands that it is sent')
    .option('--out <folder>', 'Where the files go (default: ./<id>)')
    .action(add)
  addDeviceImport(device)
  addDeviceTelemetry(device)

  clientCommand(device, 'list', 'List devices', 'device list --group cellar')
    .option('--group <name>', 'Only this group')
    .action(async (options: ClientOptions & { group?: string }) => {
      const devices = await connect(options).list<DeviceView>(
        options.group ? path`/devices?group=${options.group}&` : '/devices?',
      )
      const rows = devices.map((each) => [
        each.id,
        each.name,
        each.dialect,
        each.groups.join(','),
        each.online ? 'online' : 'offline',
        localTime(each.lastSeenAt),
      ])
      report(options, devices, () =>
        table(['ID', 'NAME', 'DIALECT', 'GROUPS', 'STATUS', 'LAST SEEN'], rows, 'No devices yet'),
      )
    })

  clientCommand(device, 'show <id>', 'Show a device, with its state and problems', 'device show hubble').action(
    async (id: string, options: ClientOptions) => printJson(await connect(options).call('GET', path`/devices/${id}`)),
  )

  clientCommand(device, 'remove <id>', 'Delete a device', 'device remove hubble --shadows')
    .option('--shadows', 'delete its shadows too; otherwise a new device with this id starts with their state')
    .action(remove)
}

async function remove(id: string, options: ClientOptions & { shadows?: boolean }): Promise<void> {
  const route = path`/devices/${id}` + (options.shadows ? '?shadows=true' : '')
  const removed = await connect(options).call<{ shadows?: { deleted: number; kept: number } }>('DELETE', route)
  const { deleted = 0, kept = 0 } = removed.shadows ?? {}
  const counted = (count: number): string => (count === 1 ? '1 shadow' : `${count} shadows`)
  const advice = [
    `Kept ${counted(kept)}, whose state a new device with this id would start with. To delete what is left:`,
    `  ${programName()} device remove ${shellWord(id)} --shadows`,
  ]
  report(options, removed, () => [
    deleted > 0 ? `Removed ${id} and ${counted(deleted)}` : `Removed ${id}`,
    ...(kept > 0 ? advice : []),
  ])
}

async function add(id: string, options: AddOptions): Promise<void> {
  const api = connect(options)
  const { dialect, name, group: groups, signCommands, topic, carrier, describe, out = id } = options
  const files = filesIn(out)
  const { server } = await api.call<{ server: ServerInfo }>('GET', '/me')
  const device = await api.call<DeviceView>('POST', '/devices', {
    ...readFields(describe === undefined ? [] : [describe]),
    ...JSON.parse(JSON.stringify({ id, dialect, name, groups, signCommands, topic, carrier })),
  })
  if (device.controls && options.out === undefined) {
    return report(options, device, () => [
      `Added ${id}, a ${device.dialect} device. It keeps the login that it has. To see what it can do:`,
      `  ${programName()} set ${shellWord(id)}`,
    ])
  }
  const issued = await api.call<Issued>('POST', path`/devices/${id}/certificate`, {})
  await saveCertificate(out, issued, { name: id, remove: () => api.call('DELETE', path`/devices/${id}`) })
  report(options, { ...device, files }, () => [
    `Added ${id}, a ${device.dialect} device. It logs in with either of:`,
    `  its certificate  ${files.cert} and ${files.key}`,
    `  its token        ${device.token}  (shown this once; the username is ${id})`,
    ...connectionLines(device, server, files),
  ])
}

function connectionLines(
  { id, dialect, dialectTopics, token = '' }: DeviceView,
  { urls, usesBuiltInCa }: ServerInfo,
  files: CertificateFiles,
): string[] {
  const url = urls.mqtts ?? urls.mqtt
  if (!url) return []
  const { hostname, port } = new URL(url)
  const trust = usesBuiltInCa ? ['--cafile', files.ca] : ['--capath', '/etc/ssl/certs']
  const certificate = ['--cert', files.cert, '--key', files.key]
  const filters = [...dialectTopics.subscribe, `$aws/things/${id}/shadow/#`].flatMap((filter) => ['-t', filter])
  const watch = [
    '-h',
    hostname.replace(/^\[|\]$/g, ''),
    '-p',
    port,
    ...(urls.mqtts ? [...trust, ...certificate] : ['-u', id, '-P', token]),
    '-v',
    ...filters,
  ]
  const agent = [
    '--url',
    url,
    '--id',
    id,
    ...(urls.mqtts ? [...certificate, ...(usesBuiltInCa ? ['--ca', files.ca] : [])] : ['--token', token]),
    '--simulate',
  ]
  return [
    '',
    'See what it is sent:',
    `  mosquitto_sub ${watch.map(shellWord).join(' ')}`,
    '',
    dialect === 'neo'
      ? 'Or run the agent as it (on a Pi, with --config for --simulate):'
      : 'The agent needs a device that was added with --dialect neo, and then runs as:',
    `  ${programName()} agent ${agent.map(shellWord).join(' ')}`,
  ]
}
