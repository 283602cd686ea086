import type { Command } from 'commander'
import { path } from '../../common/api-client.js'
import { SetupError } from '../../common/errors.js'
import { programName } from '../banner.js'
import { readList } from '../client/arguments.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report, shellWord, table } from '../client/output.js'

interface DiscoverOptions extends ClientOptions {
  adopt?: boolean
  forget?: boolean
  group?: string[]
}

interface Entry {
  key: string
  dialect: string
  name: string | null
  model: string | null
  controls: object
  unsupported: { name: string; reason: string }[]
  deviceId: string | null
}

interface Adopted {
  created: number
  devices: { id: string; name: string | null; dialect: string }[]
}

export function addDiscover(program: Command): void {
  clientCommand(
    program,
    'discover',
    'List the devices that have announced themselves, or adopt them',
    'discover',
    'discover --adopt --group garden',
    'discover --adopt tasmota:A4CF12D7E3B0',
  )
    .argument('[keys...]', 'Only these')
    .option('--adopt', 'Make devices of those that are none yet')
    .option('--group <names>', 'With --adopt: their groups, with commas between them', readList)
    .option('--forget', 'Take these off the list, until they announce themselves again')
    .action((keys: string[], options: DiscoverOptions) => {
      if (options.group && !options.adopt) throw new SetupError('--group needs --adopt')
      if (options.forget && (options.adopt || keys.length === 0))
        throw new SetupError('--forget takes keys, and no --adopt')
      return (options.adopt ? adopt : options.forget ? forget : list)(keys, options)
    })
}

async function list(keys: string[], options: DiscoverOptions): Promise<void> {
  const all = await connect(options).list<Entry>('/discovered?')
  const unknown = keys.find((key) => !all.some((entry) => entry.key === key))
  if (unknown) throw new SetupError(`Nothing with the key ${unknown} has been discovered`)
  const entries = all.filter(({ key }) => keys.length === 0 || keys.includes(key))
  const rows = entries.map(({ key, name, model, controls, deviceId }) => [
    key,
    name,
    model,
    Object.keys(controls).join(', '),
    deviceId,
  ])
  const unsupported = entries.flatMap((entry) =>
    entry.unsupported.map(({ name, reason }) => `  ${entry.name ?? entry.key}, ${name}: ${reason}`),
  )
  const waiting = entries.filter(({ deviceId }) => deviceId === null).length
  const command = [programName(), 'discover --adopt', ...keys.map(shellWord)].join(' ')
  report(options, entries, () => [
    ...table(['KEY', 'NAME', 'MODEL', 'CONTROLS', 'DEVICE'], rows, 'Nothing has announced itself yet'),
    ...(unsupported.length > 0 ? ['', 'Not understood:', ...unsupported] : []),
    ...(waiting > 0
      ? ['', `To make ${waiting === 1 ? 'a device of 1' : `devices of ${waiting}`} of these: ${command}`]
      : []),
  ])
}

async function adopt(keys: string[], options: DiscoverOptions): Promise<void> {
  const wish = { ...(keys.length > 0 ? { keys } : { all: true }), groups: options.group }
  const adopted = await connect(options).call<Adopted>('POST', '/discovered/adopt', wish)
  const rows = adopted.devices.map(({ id, name, dialect }) => [id, name, dialect])
  report(options, adopted, () => [
    ...table(['ID', 'NAME', 'DIALECT'], rows, 'There is nothing new to adopt'),
    ...(adopted.created > 0
      ? ['', `Adopted ${adopted.created}. To see what one can do: ${programName()} set ${rows[0]?.[0]}`]
      : []),
  ])
}

async function forget(keys: string[], options: DiscoverOptions): Promise<void> {
  const api = connect(options)
  for (const key of keys) await api.call('DELETE', path`/discovered/${key}`)
  report(options, { forgotten: keys }, () => keys.map((key) => `Forgot ${key}`))
}
