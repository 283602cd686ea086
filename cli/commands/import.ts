import type { Command } from 'commander'
import type { ImportResult, ImportVerdict } from '../../api/routes/import.js'
import { programName } from '../banner.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { report, shellWord, table } from '../client/output.js'
import type { Place, Remark } from '../mosquitto/files.js'
import type { Installation } from '../mosquitto/installation.js'
import { addAedesImport } from './import-aedes.js'

interface Options extends ClientOptions {
  retainedFrom?: string
  dryRun?: boolean
}

interface Summary extends ImportResult {
  dryRun: boolean
  files: string[]
  settings: Record<string, string>
  notCarriedOver: Remark[]
  differences: string[]
}

export function addImport(program: Command): void {
  const parent = program.command('import').description("Take over another broker's logins, rights and messages")
  addAedesImport(parent)
  clientCommand(
    parent,
    'mosquitto <mosquitto.conf>',
    "Import Mosquitto's passwords, ACL and bridges, and print the settings for its listeners",
    'import mosquitto /etc/mosquitto/mosquitto.conf --dry-run',
    'import mosquitto mosquitto.conf --retained-from mqtt://name:password@localhost:1883',
  )
    .option('--retained-from <mqtt-url>', 'Also copy the retained messages of this running broker')
    .option('--dry-run', 'Only tell what would be made')
    .action(async (file: string, options: Options) => {
      // Loaded here, so that no other command pays for them.
      const { readInstallation } = await import('../mosquitto/installation.js')
      const { fetchRetained } = await import('../mosquitto/retained.js')
      const installation = readInstallation(file)
      const { users, anonymous, bridges } = installation
      const { dryRun = false, retainedFrom } = options
      const result = await connect(options).call<ImportResult>('POST', '/import', {
        dryRun,
        users: users.map(({ name, hash, mqtt, hasOwnRules }) => ({ name, passwordHash: hash, mqtt, hasOwnRules })),
        anonymous: anonymous?.mqtt,
        bridges: bridges.map(({ bridge }) => bridge),
        retained: retainedFrom === undefined ? undefined : await fetchRetained(retainedFrom),
      })
      const summary = summaryOf(installation, result, dryRun)
      report(options, summary, () => describe(summary))
    })
}

function summaryOf(installation: Installation, result: ImportResult, dryRun: boolean): Summary {
  const { files, users, anonymous, bridges, settings } = installation
  const explain = (outcome: ImportVerdict | undefined, at: Place): void => {
    if (outcome?.reason) files.remark(at, outcome.reason)
  }
  for (const [index, { at }] of users.entries()) explain(result.users[index], at)
  for (const [index, { at }] of bridges.entries()) explain(result.bridges[index], at)
  if (anonymous) explain(result.anonymous, anonymous.at)
  const opens = anonymous?.isOpen && result.anonymous?.status !== 'skipped'
  return {
    dryRun,
    files: [...files.read],
    ...result,
    settings: { ...settings, ...(opens && { SIGNALBOX_ANONYMOUS_ROLE: 'anonymous' }) },
    notCarriedOver: files.remarks,
    differences: installation.differences,
  }
}

function describe(summary: Summary): string[] {
  const { dryRun, files, users, roles, anonymous, bridges, retained, settings, notCarriedOver } = summary
  const words = { created: dryRun ? 'to be made' : 'made', unchanged: 'already there', skipped: 'LEFT OUT, see below' }
  const row = (kind: string, { name, status, role }: ImportVerdict): string[] => [kind, name, role ?? '', words[status]]
  const rows = [
    ...users.map((user) => row('user', user)),
    ...roles.map((name) => row('role', { name, status: 'created' })),
    ...(anonymous ? [row('role', anonymous)] : []),
    ...bridges.map((bridge) => row('bridge', bridge)),
  ]
  const block = (title: string, lines: string[]): string[] =>
    lines.length > 0 ? ['', title, ...lines.map((line) => `  ${line}`)] : []
  return [
    `Read ${files.join(', ')}`,
    '',
    ...table(['KIND', 'NAME', 'ROLE', 'RESULT'], rows, 'There are no logins to import.'),
    '',
    retained
      ? `Retained messages that the login may read: ${retained.copied} ${dryRun ? 'to be copied' : 'copied'}, ${retained.kept} already there`
      : 'Retained messages are copied only with --retained-from, while Mosquitto still runs.',
    ...block(
      'Stop Mosquitto, and start Signalbox with these settings:',
      Object.entries(settings).map(([name, value]) => `${name}=${shellWord(value)}`),
    ),
    ...block(
      'Not carried over as written:',
      notCarriedOver.map(({ file, line, reason }) => `${file}:${line}: ${reason}`),
    ),
    ...block('Different here, although no line says so:', summary.differences),
    '',
    dryRun
      ? 'This was a dry run: nothing was changed.'
      : `Once your devices have connected here, list them with: ${programName()} discover`,
  ]
}
