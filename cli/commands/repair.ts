import type { Command } from 'commander'
import type { Repaired } from '../../server/repair/repair.js'
import { localTime, report } from '../client/output.js'
import { addSettingFlags, settingsFrom } from '../flags.js'
import { stopSignal } from '../stop-signal.js'
import { log } from './backup.js'

const LOST_KEYS = {
  authority: 'The CA is lost. The next start makes a new one: give every device the new ca.pem.',
  server: "The server's key is lost. The next start makes a new one: a device that pins it needs that.",
  signing: 'The key that signs commands is lost. The next start makes a new one: a device that checks them needs that.',
}

export function addRepair(program: Command): void {
  const command = program.command('repair').description('Salvage a damaged embedded store, on which no server runs')
  addSettingFlags(command, ['dataDir', 'backupDir', 'workspace'])
    .option('--backup <file>', "Fill the gaps from this backup, and not from the newest of the server's own")
    .option('--dry-run', 'Only say what would be lost')
    .option('--json', 'Print JSON, for scripts')
    .addHelpText('after', '\nExample:\n  signalbox repair --data-dir /var/lib/signalbox')
    .action(async (options: { backup?: string; dryRun?: boolean; json?: boolean }) => {
      const settings = settingsFrom(options)
      // Loaded here, so that the other commands start quickly.
      const { repair } = await import('../../server/repair/repair.js')
      const { systemClock: clock } = await import('../../scheduler/system-clock.js')
      // Unlike death by a signal, an exit removes the working copy.
      void stopSignal().stopped.then(() => process.exit(1))
      const repaired = await repair({ ...options, settings, clock, log })
      report(options, repaired ?? { faults: [] }, () =>
        repaired ? describe(repaired, Boolean(settings.adminToken)) : ['No damage was found, and nothing was changed.'],
      )
    })
}

function describe(repaired: Repaired, isTokenSet: boolean): string[] {
  const { faults, hasLost, hasAdminToken, keptIn } = repaired
  const lines = faults.map(({ file, cause }) => `${file} is damaged: ${cause}.`)
  lines.push(...(hasLost ? describeLosses(repaired) : ['No record is lost.']))
  if (!hasAdminToken && !isTokenSet)
    lines.push('The file admin-token does not fit. Start the server, then run "signalbox admin-token reset".')
  if (!keptIn) return [...lines, 'Nothing was changed. To repair it, leave out --dry-run.']
  return [...lines, `The store is repaired. The damaged files are in ${keptIn}; they hold the server's keys.`]
}

function describeLosses({ read, expected, losses, backup, ...repaired }: Repaired): string[] {
  const lines: string[] = []
  if (expected !== undefined && read < expected)
    lines.push(`${expected - read} of ${expected} records could not be read.`)
  if (losses.length > 0) {
    const source = backup ? `the backup of ${localTime(backup.createdAt)} (${backup.file})` : 'no backup'
    lines.push(
      `Some of these may be missing, or out of date. Other copies came from the file itself and from ${source}:`,
    )
  }
  for (const { what, replaced, names } of losses) {
    const which = names.length > 0 ? ` (${names.join(', ')}${replaced > names.length ? ', …' : ''})` : ''
    lines.push(`  ${what}: ${replaced > 0 ? `${replaced} from other copies${which}` : 'no other copy was found'}`)
  }
  if (repaired.lacksLastWrites)
    lines.push('Some of the last writes before the server stopped may be lost, of any kind.')
  const calledOff = repaired.calledOff.filter(({ count }) => count > 0)
  if (calledOff.length > 0) lines.push('Work that may have been done will not be done again:')
  return [
    ...lines,
    ...calledOff.map(({ description, count }) => `  ${description}: ${count}`),
    ...repaired.lostKeys.map((name) => LOST_KEYS[name]),
    ...repaired.unended.map(
      ({ deviceId, type, commandId }) =>
        `Check ${deviceId}: its timed command may not have ended (${type}, ${commandId}).`,
    ),
    'A timed command may be lost with its follow-up: check that nothing is left running.',
    'A revocation may be among what was lost: revoke again whatever was revoked or deleted lately, and check the roles.',
  ]
}
