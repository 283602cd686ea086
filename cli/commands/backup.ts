import { open } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { promisify } from 'node:util'
import type { Command } from 'commander'
import { messageOf, SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { printable } from '../../common/text.js'
import type { Restored } from '../../server/restore/restore.js'
import type { Settings } from '../../server/settings/schema.js'
import type { MadeBackup } from '../../server/upkeep/backups.js'
import { ProgressBar } from '../backup/progress-bar.js'
import { type ClientOptions, clientCommand, connect } from '../client/connect.js'
import { localTime, report } from '../client/output.js'
import { addSettingFlags, settingsFrom } from '../flags.js'
import { stopSignal } from '../stop-signal.js'

const STANDARD_STREAM = '-'

const warn = (_fields: object, message: string): void => console.error(printable(message))
const ignore = (): void => {}
/** Standard output is kept for the result. */
export const log: Log = { debug: ignore, info: ignore, warn, error: warn }

export function addBackup(program: Command): void {
  clientCommand(
    program,
    'backup [file]',
    'Save all data of a running server to a file, into a folder, or to standard output (-)',
    'backup',
    'backup /mnt/backups/',
    'backup - | gzip > signalbox.backup.gz',
  )
    .option('--on-server', 'Have the server make one in its own folder for backups, as it does each night')
    .action((place: string | undefined, options: ClientOptions & { onServer?: boolean }) =>
      options.onServer ? backUpOnServer(place, options) : backUp(place ?? '.', options),
    )

  const command = program
    .command('restore <file>')
    .description('Load a backup, or standard input (-), into a store on which no server runs')
  addSettingFlags(command, ['dataDir', 'redisUrl'])
    .option('--force', 'Replace the data that is there')
    .option('--resume', 'Keep waiting commands and overdue runs. Only if the old server did none after the backup')
    .option('--json', 'Print JSON, for scripts')
    .addHelpText('after', '\nExample:\n  signalbox restore signalbox.backup --redis-url redis://localhost:6379')
    .action(async (file: string, options: { force?: boolean; resume?: boolean; json?: boolean }) => {
      const settings = settingsFrom(options)
      // Loaded here, so that the other commands start quickly.
      const { restore } = await import('../../server/restore/restore.js')
      const { systemClock: clock } = await import('../../scheduler/system-clock.js')
      const { chunks, bytes } = await sourceOf(file)
      const bar = new ProgressBar(process.stderr)
      // Unlike death by a signal, an exit removes the working copy.
      void stopSignal().stopped.then(() => {
        bar.clear()
        process.exit(1)
      })
      const onProgress = bar.show.bind(bar)
      const restored = await restore(chunks, { ...options, settings, clock, log, bytes, onProgress }).finally(() => {
        bar.clear()
        chunks.destroy()
      })
      const { calledOffLines: _, ...facts } = restored
      report(options, facts, () => describe(restored, settings))
    })
}

async function backUpOnServer(place: string | undefined, options: ClientOptions): Promise<void> {
  if (place !== undefined)
    throw new SetupError("With --on-server, give no file: the server's SIGNALBOX_BACKUP_DIR decides")
  const made = await connect(options).call<MadeBackup>('POST', '/backups')
  report(options, made, () => [`Saved ${made.entries} records to ${made.file} on ${made.host}`])
}

async function backUp(place: string, options: ClientOptions): Promise<void> {
  const client = connect(options)
  const { download, downloadTo } = await import('../backup/download.js')
  if (place === STANDARD_STREAM) {
    const { stdout } = process
    if (stdout.isTTY) throw new SetupError('A backup is not text. Send it to a file or a pipe')
    await download(client, promisify<Buffer, void>(stdout.write.bind(stdout)))
    return
  }
  // Unlike death by a signal, an exit removes the unfinished file.
  void stopSignal().stopped.then(() => process.exit(1))
  const saved = await downloadTo(client, place)
  report(options, saved, () => [
    `Saved ${saved.entries} records (${saved.bytes.toLocaleString('en')} bytes) to ${saved.file}`,
    "It holds the CA's key and the signing key, unencrypted. Keep it as safe as the server.",
  ])
}

async function sourceOf(file: string): Promise<{ chunks: Readable; bytes?: number }> {
  if (file === STANDARD_STREAM) return { chunks: process.stdin }
  const handle = await open(file).catch((error) => {
    throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
  })
  return { bytes: (await handle.stat()).size, chunks: handle.createReadStream({ highWaterMark: 1024 * 1024 }) }
}

function describe(restored: Restored, settings: Settings): string[] {
  const { entries, createdAt, into, calledOff, calledOffLines, hasAdminToken, workspace } = restored
  const lines = [`Restored ${entries} records from ${localTime(createdAt)} into ${into}.`]
  if (calledOff) {
    lines.push(
      'Work that may have been done since then will not be done again (--resume keeps it):',
      ...calledOffLines.map((line) => `  ${line}`),
    )
  } else {
    lines.push('Waiting commands and overdue runs were kept. Any that the old server did since will be done again.')
  }
  lines.push('Credentials are as they were then: revoke again whatever has been revoked since.')
  if (!hasAdminToken && !settings.adminToken) {
    lines.push(
      'The data folder does not have the restored admin\'s token. Start the server, then run "signalbox admin-token reset".',
    )
  }
  if (workspace !== settings.workspace) lines.push(`Start the server with SIGNALBOX_WORKSPACE=${workspace}, as before.`)
  return lines
}
