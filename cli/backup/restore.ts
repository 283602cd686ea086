import { readFile } from 'node:fs/promises'
import { Audit } from '../../access/audit.js'
import { Principals } from '../../access/principals.js'
import { hashToken } from '../../access/secrets.js'
import { ADMIN } from '../../access/users.js'
import { BROKER_MIGRATIONS } from '../../broker/migrations.js'
import { type Clock, SECOND } from '../../common/clock.js'
import { Drops } from '../../common/drops.js'
import { messageOf, SetupError } from '../../common/errors.js'
import { Ids } from '../../common/ids.js'
import type { Log } from '../../common/log.js'
import type { Backend } from '../../persistence/backend.js'
import { type BackupHeader, decodeBackup } from '../../persistence/backup/file-format.js'
import { withScratchStore } from '../../persistence/backup/scratch-store.js'
import { DueIndex } from '../../persistence/due-index.js'
import { EVERYTHING } from '../../persistence/keys.js'
import { migrate } from '../../persistence/migrations.js'
import { openBackend } from '../../persistence/open-store.js'
import { redisAddress } from '../../persistence/redis/connection.js'
import type { Runtime } from '../../persistence/runtime.js'
import { Store } from '../../persistence/store.js'
import { adminTokenFile } from '../server-file.js'
import type { Settings } from '../settings/schema.js'
import { type CalledOff, callOffStaleWork } from './stale-work.js'

const REDIS_PATIENCE_MS = 10 * SECOND

export interface RestoreOptions {
  settings: Settings
  clock: Clock
  log: Log
  /** Replaces a store that has data. */
  force?: boolean
  /** Keeps the work that was waiting. */
  resume?: boolean
}

export interface Restored extends BackupHeader {
  into: string
  entries: number
  /** Absent if the work was kept. */
  calledOff: CalledOff | undefined
  /** Whether the data folder's admin-token file fits the restored admin. */
  hasAdminToken: boolean
}

/** The backup is read, checked and changed in a scratch store. The real one sees only the last step, which is atomic. */
export function restore(chunks: AsyncIterable<Buffer>, options: RestoreOptions): Promise<Restored> {
  const { settings, clock, log, force, resume } = options
  const { dataDir, redisUrl } = settings
  const into = redisUrl ? `Redis at ${redisAddress(redisUrl)}` : `the data folder ${dataDir}`
  return withScratchStore(async (scratch) => {
    const { header, pages } = await decodeBackup(chunks)
    await scratch.replace(pages)
    const entries = await scratch.count(EVERYTHING)
    const runtime = runtimeOn(scratch, options)
    await migrate(runtime.store, BROKER_MIGRATIONS, log)
    const calledOff = resume ? undefined : await callOffStaleWork(runtime, header.workspace)
    const details = { createdAt: header.createdAt, calledOff }
    await new Audit(runtime).record({ actor: '(command line)', action: 'backup.restore', target: 'workspace', details })
    const hasAdminToken = await fitsAdmin(runtime, adminTokenFile(dataDir))

    const signal = AbortSignal.timeout(REDIS_PATIENCE_MS)
    // Never as a node of a cluster, whatever the settings say: that would get in beside the running ones.
    const target = await openBackend({ dataDir, redisUrl, clock, log, signal }).catch((error) => {
      throw error === signal.reason ? new SetupError(`Cannot reach ${into}`) : error
    })
    try {
      if (!force && (await target.count(EVERYTHING)) > 0)
        throw new SetupError(`There is data in ${into} already. To replace all of it, add --force`)
      await target.replace(scratch.snapshot()).catch((error) => {
        throw new SetupError(`Cannot write to ${into}: ${messageOf(error)}`)
      })
    } finally {
      await target.close()
    }
    return { ...header, into, entries, calledOff, hasAdminToken }
  })
}

function runtimeOn(backend: Backend, { settings, clock, log }: RestoreOptions): Runtime {
  const store = new Store({ backend, clock, log })
  const drops = new Drops({ log, clock })
  return { store, clock, log, drops, due: new DueIndex(), ids: new Ids(clock), limits: settings }
}

async function fitsAdmin(runtime: Runtime, tokenFile: string): Promise<boolean> {
  const principals = new Principals(runtime)
  await principals.start()
  const token = await readFile(tokenFile, 'utf8').catch(() => '')
  return principals.user(ADMIN)?.tokenHash === hashToken(token.trim())
}
