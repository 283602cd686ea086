import { readFile } from 'node:fs/promises'
import type { Command } from 'commander'
import { messageOf, SetupError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report, table } from '../client/output.js'

interface Options extends ClientOptions {
  dialect?: string
  dryRun?: boolean
}

interface Imported {
  created: number
  devices: { id: string; token?: string }[]
  warnings: string[]
}

export function addDeviceImport(device: Command): void {
  clientCommand(
    device,
    'import <file>',
    'Add many devices, all or none, from CSV, a JSON array or the output of "aws iot list-things"',
    'device import fleet.csv --dry-run',
    'device import things.json --dialect aws --json > tokens.json',
  )
    .option('--dialect <name>', 'For the devices that name none')
    .option('--dry-run', 'Check the file, and add nothing')
    .action(importFile)
}

async function importFile(file: string, options: Options): Promise<void> {
  const { dialect, dryRun } = options
  const bytes = await readFile(file).catch((error) => {
    throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
  })
  const query = new URLSearchParams({ ...(dialect && { dialect }), ...(dryRun && { dryRun: 'true' }) })
  const imported = await connect(options).call<Imported>('POST', `/devices/import?${query}`, bytes)
  const tokens = imported.devices.flatMap(({ id, token }) => (token ? [[id, token]] : []))
  report(options, imported, () => [
    `${dryRun ? 'Would add' : 'Added'} ${imported.created} ${imported.created === 1 ? 'device' : 'devices'}`,
    ...imported.warnings.map(printable),
    ...(tokens.length > 0
      ? ['These tokens were made for them, and are shown this once:', ...table(['ID', 'TOKEN'], tokens, '')]
      : []),
  ])
}
