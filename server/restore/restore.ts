import { readFile } from 'node:fs/promises'
import { Audit } from '../../access/audit.js'
import { Principals } from '../../access/principals.js'
import { hashToken } from '../../access/secrets.js'
import { ADMIN } from '../../access/users.js'
import type { Clock } from '../../common/clock.js'
import { Drops } from '../../common/drops.js'
import { messageOf, SetupError } from '../../common/errors.js'
import { Ids, Sequence } from '../../common/ids.js'
import type { Log } from '../../common/log.js'
import type { Backend, Entry } from '../../persistence/backend.js'
import { type BackupHeader, decodeBackup } from '../../persistence/backup/file-format.js'
import { type ScratchStore, withScratchStore } from '../../persistence/backup/scratch-store.js'
import { Change } from '../../persistence/change.js'
import { DueIndex } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import { migrate } from '../../persistence/migrations.js'
import { Store } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import { loneServer, NODES } from '../../runtime/nodes.js'
import type { Runtime } from '../../runtime/runtime.js'
import { DEFAULT_KEPT_DAYS } from '../kept-days.js'
import { MIGRATIONS } from '../migrations.js'
import { adminTokenFile } from '../server-file.js'
import type { Settings } from '../settings/schema.js'
import type { Progress } from './progress.js'
import { callOffStaleWork } from './stale-work.js'
import { openTarget } from './targets.js'

const NOTE = 'Restored from a backup; it may have run since'

export interface RestoreOptions {
  settings: Settings
  clock: Clock
  log: Log
  /** Replaces a store that has data. */
  force?: boolean
  /** Keeps the work that was waiting. */
  resume?: boolean
  /** The size of the backup, if it is known. */
  bytes?: number | undefined
  onProgress?: (progress: Progress) => void
}

export interface Restored extends BackupHeader {
  into: string
  entries: number
  /** The counts by kind. Absent if the work was kept. */
  calledOff: Record<string, number> | undefined
  /** The same in words, a line for each kind. */
  calledOffLines: string[]
  /** Whether the data folder's admin-token file fits the restored admin. */
  hasAdminToken: boolean
}

/** The backup is read, changed and checked in a scratch store. The real one sees only the last step, which is atomic. */
export async function restore(chunks: AsyncIterable<Buffer>, options: RestoreOptions): Promise<Restored> {
  const { settings, clock, log, force, bytes, onProgress } = options
  const { dataDir, redisUrl, redisReplicas } = settings
  const { header, pages } = await decodeBackup(
    reported(chunks, (done) => onProgress?.({ step: 'Reading', done, total: bytes, unit: 'bytes' })),
  )
  const target = await openTarget({ dataDir, redisUrl, redisReplicas, clock, log })
  const into = target.name
  try {
    if (!force && (await target.hasData()))
      throw new SetupError(`There is data in ${into} already. To replace all of it, add --force`)
    return await withScratchStore(target.workplace, async (scratch) => {
      await scratch.replace(pages).catch(explain(`Cannot copy the backup to ${target.workplace}`))
      const entries = scratch.size
      if (entries === 0) throw new SetupError('The backup holds no records')
      const adjusted = await adjust(scratch, header, options)
      const checked = (step: string): AsyncIterable<Entry[]> =>
        reported(scratch.snapshot(), (done) => onProgress?.({ step, done, total: scratch.size, unit: 'records' }))
      for await (const _page of checked('Checking'));
      await target.install(scratch, () => checked('Writing')).catch(explain(`Cannot write to ${into}`))
      return { ...header, into, entries, ...adjusted }
    })
  } finally {
    await target.close()
  }
}

/** Makes all the changes in which the restored data differs from the backup. */
async function adjust(
  scratch: ScratchStore,
  header: BackupHeader,
  options: RestoreOptions,
): Promise<Pick<Restored, 'calledOff' | 'calledOffLines' | 'hasAdminToken'>> {
  const runtime = runtimeOn(scratch, options)
  options.onProgress?.({ step: 'Preparing', done: scratch.size, total: undefined, unit: 'records' })
  await migrate(runtime.store, MIGRATIONS, options.log)
  // Else the first node to start would wait for those that ran when the backup was taken.
  await purge(runtime.store, under(NODES))
  const kinds = options.resume ? undefined : await callOffStaleWork(runtime, header.workspace, NOTE)
  const calledOff = kinds && Object.fromEntries(kinds.map(({ name, count }) => [name, count]))
  const calledOffLines = kinds?.map(({ description, count }) => `${description}: ${count}`) ?? []
  const event = { actor: '(command line)', action: 'backup.restore', target: 'workspace' }
  const details = { createdAt: header.createdAt, calledOff }
  await runtime.store.commit(new Audit(runtime).stage(new Change(), { ...event, details }))
  return {
    calledOff,
    calledOffLines,
    hasAdminToken: await fitsAdmin(runtime, adminTokenFile(options.settings.dataDir)),
  }
}

/** Passes the parts on, and tells the sum of their lengths so far. */
async function* reported<Part extends { length: number }>(
  parts: AsyncIterable<Part>,
  tell: (done: number) => void,
): AsyncGenerator<Part> {
  let done = 0
  for await (const part of parts) {
    done += part.length
    tell(done)
    yield part
  }
}

export function explain(what: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof SetupError ? error : new SetupError(`${what}: ${messageOf(error)}`)
  }
}

export function runtimeOn(backend: Backend, { settings, clock, log }: RestoreOptions): Runtime {
  const store = new Store({ backend, clock, log })
  const drops = new Drops({ log, clock })
  return {
    store,
    clock,
    log,
    drops,
    due: new DueIndex(),
    ids: new Ids(clock),
    sequence: new Sequence(clock),
    nodes: loneServer(),
    limits: { ...settings, ...DEFAULT_KEPT_DAYS },
  }
}

export async function fitsAdmin(runtime: Runtime, tokenFile: string): Promise<boolean> {
  const principals = new Principals(runtime)
  await principals.start()
  const token = await readFile(tokenFile, 'utf8').catch(() => '')
  return principals.user(ADMIN)?.tokenHash === hashToken(token.trim())
}
