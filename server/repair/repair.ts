import { existsSync } from 'node:fs'
import { chown, copyFile, link, mkdtemp, open, rm, stat } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { Audit } from '../../access/audit.js'
import type { Clock } from '../../common/clock.js'
import { SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { backupsIn } from '../../persistence/backup/backup-folder.js'
import { type ScratchStore, withScratchStore } from '../../persistence/backup/scratch-store.js'
import { timeInName } from '../../persistence/backup/whole-file.js'
import { Change } from '../../persistence/change.js'
import { syncFolder } from '../../persistence/data-folder.js'
import { DATA_FILE, damaged, journalPath, storePath } from '../../persistence/embedded/store-folder.js'
import { migrate } from '../../persistence/migrations.js'
import { isWithin, type Salvaged, salvage } from '../../persistence/repair/salvage.js'
import { MIGRATIONS } from '../migrations.js'
import { explain, fitsAdmin, runtimeOn } from '../restore/restore.js'
import { type CalledOff, callOffStaleWork } from '../restore/stale-work.js'
import { openTarget } from '../restore/targets.js'
import { adminTokenFile } from '../server-file.js'
import { backupDirOf, type Settings } from '../settings/schema.js'
import { withAdvice } from './advice.js'
import { type Loss, lossesIn } from './losses.js'
import { reconcile, type UnendedCommand } from './reconcile.js'
import { isSoundRecord } from './record-check.js'

const [AUTHORITY, SIGNING_KEY, SERVER_KEY] = ['tls/authority', 'meta/signing-key', 'tls/server']

export interface RepairOptions {
  settings: Settings
  clock: Clock
  log: Log
  /** Fills the gaps in place of the newest of the server's own. */
  backup?: string | undefined
  dryRun?: boolean | undefined
}

interface Mended {
  losses: Loss[]
  /** The keys that the next start makes anew. */
  lostKeys: ('authority' | 'server' | 'signing')[]
  unended: UnendedCommand[]
  calledOff: CalledOff[]
  hasAdminToken: boolean
}

export interface Repaired extends Omit<Salvaged, 'gaps'>, Mended {
  /** If not, only what holds no record was damaged. */
  hasLost: boolean
  /** The folder with the damaged files. Absent if nothing was changed. */
  keptIn: string | undefined
}

/** Builds a new store from what is left, beside the old one, and puts it in its place in one step. Gives nothing for a sound one. */
export async function repair(options: RepairOptions): Promise<Repaired | undefined> {
  const { settings, clock, log, dryRun } = options
  const { dataDir } = settings
  const path = storePath(dataDir)
  if (settings.redisUrl)
    throw new SetupError('This repairs the embedded store, and SIGNALBOX_REDIS_URL is set. Redis has redis-check-aof')
  if (!existsSync(path)) throw new SetupError(`There is no store in ${dataDir}. Give the server's --data-dir`)
  const target = await openTarget({ dataDir, clock, log })
  try {
    const file = join(path, DATA_FILE)
    if (!existsSync(file)) throw damaged(file, 'it is missing', { isBeyondRepair: true })
    return await withScratchStore(path, async (scratch) => {
      const salvaged = await salvage(scratch, { path, log, isSound: isSoundRecord, ...(await backupsFor(options)) })
      if (salvaged.faults.length === 0) return undefined
      const hasLost = salvaged.gaps.length > 0 || salvaged.lacksLastWrites
      const mended = await mend(scratch, salvaged, hasLost, options)
      for await (const _page of scratch.snapshot());
      const keptIn = dryRun ? undefined : await keepDamaged(dataDir, clock)
      if (keptIn) {
        await target.install(scratch, () => scratch.snapshot())
        // The new database has no place in them, so one that stays does no harm.
        for (const generation of [0, 1]) await rm(journalPath(path, generation)).catch(() => {})
      }
      const { gaps: _, ...facts } = salvaged
      return { ...facts, ...mended, hasLost, keptIn }
    })
  } catch (error) {
    return explain('The repair failed, and the store is as it was')(await withAdvice(error, settings))
  } finally {
    await target.close()
  }
}

async function backupsFor({ backup, settings }: RepairOptions): Promise<{ backups: string[]; identityKeys: string[] }> {
  if (backup) return { backups: [backup], identityKeys: [] }
  const own = (await backupsIn(backupDirOf(settings))).filter(({ isDraft }) => !isDraft)
  return { backups: own.map(({ file }) => file), identityKeys: [AUTHORITY, SIGNING_KEY] }
}

async function mend(
  scratch: ScratchStore,
  { gaps, faults }: Salvaged,
  hasLost: boolean,
  options: RepairOptions,
): Promise<Mended> {
  const { workspace, dataDir } = options.settings
  const runtime = runtimeOn(scratch, options)
  const { store } = runtime
  await migrate(store, MIGRATIONS, options.log)
  const losses = await lossesIn(store, gaps)
  const lostKeys: Mended['lostKeys'] = []
  for (const [name, key] of [
    ['authority', AUTHORITY],
    ['server', SERVER_KEY],
    ['signing', SIGNING_KEY],
  ] as const)
    if (isWithin(key, gaps) && !(await store.get(key))) lostKeys.push(name)
  const unended = hasLost ? await reconcile(runtime, workspace) : []
  const calledOff = hasLost ? await callOffStaleWork(runtime, workspace, 'The store was repaired; it may have run') : []
  const details = { files: faults.map(({ file }) => basename(file)), lost: losses.map(({ what }) => what) }
  const event = { actor: '(command line)', action: 'store.repair', target: 'workspace', details }
  await store.commit(new Audit(runtime).stage(new Change(), event))
  return { losses, lostKeys, unended, calledOff, hasAdminToken: await fitsAdmin(runtime, adminTokenFile(dataDir)) }
}

/** The store keeps its files meanwhile, so a kill here leaves it as it was. */
async function keepDamaged(dataDir: string, clock: Clock): Promise<string> {
  const path = storePath(dataDir)
  const folder = await mkdtemp(join(dataDir, `damaged-${timeInName(clock.now())}-`))
  const keep = async (file: string, place: typeof link): Promise<void> => {
    const kept = join(folder, basename(file))
    await place(file, kept).catch(() => copyFile(file, kept))
    const handle = await open(kept, 'r+')
    await handle.sync().finally(() => handle.close())
  }
  // A link takes no room, and reads no bad sector. The journal's files would be overwritten in place.
  await keep(join(path, DATA_FILE), link)
  for (const file of [0, 1].map((generation) => journalPath(path, generation)).filter(existsSync))
    await keep(file, copyFile)
  const { uid, gid } = await stat(path)
  await chown(folder, uid, gid).catch(() => {})
  await Promise.all([folder, dataDir].map(syncFolder))
  return folder
}
