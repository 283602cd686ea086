import { existsSync, rmdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { SECOND } from '../../common/clock.js'
import { SetupError } from '../../common/errors.js'
import type { Entry } from '../../persistence/backend.js'
import type { ScratchStore } from '../../persistence/backup/scratch-store.js'
import { prepareFolder } from '../../persistence/data-folder.js'
import { openDatabase } from '../../persistence/embedded/database.js'
import { damageOf } from '../../persistence/embedded/file-check.js'
import { DATA_FILE, moveDatabase, storePath, takeStoreFolder } from '../../persistence/embedded/store-folder.js'
import { EVERYTHING } from '../../persistence/keys.js'
import { openBackend, type StoreOptions } from '../../persistence/open-store.js'
import { RedisInUse } from '../../persistence/redis/claim.js'
import { redisAddress } from '../../persistence/redis/connection.js'

const REDIS_TIMEOUT_MS = 10 * SECOND

/** The store that a restore replaces. While it is open, no server starts on it. */
export interface Target {
  name: string
  /** The folder in which the new data is prepared. */
  workplace: string
  hasData(): Promise<boolean>
  /** Replaces all data in one step. `pages` reads the scratch store, for a target that cannot take its file. */
  install(scratch: ScratchStore, pages: () => AsyncIterable<Entry[]>): Promise<void>
  close(): Promise<void>
}

export async function openTarget(options: StoreOptions): Promise<Target> {
  const { dataDir, redisUrl } = options
  const removeIfUnused = undoFolders(redisUrl ? dataDir : storePath(dataDir))
  const target = await (redisUrl ? redisTarget(redisUrl, options) : folderTarget(dataDir))
  return { ...target, close: () => target.close().finally(removeIfUnused) }
}

/** Needs nothing of the old file, which may be damaged. */
async function folderTarget(dataDir: string): Promise<Target> {
  const path = storePath(dataDir)
  const file = join(path, DATA_FILE)
  return {
    name: `the data folder ${dataDir}`,
    // A rename works only within one file system.
    workplace: path,
    close: await takeStoreFolder(dataDir),
    async hasData() {
      if (!existsSync(file)) return false
      if (damageOf(file)) return true
      const db = openDatabase(path)
      const keys = [...db.getKeys({ limit: 1 })]
      await db.close()
      return keys.length > 0
    },
    async install(scratch) {
      await scratch.close()
      await moveDatabase(storePath(scratch.folder), path)
    },
  }
}

async function redisTarget(redisUrl: string, { dataDir, redisReplicas, clock, log }: StoreOptions): Promise<Target> {
  const name = `Redis at ${redisAddress(redisUrl)}`
  const signal = AbortSignal.timeout(REDIS_TIMEOUT_MS)
  // Never as a node of a cluster, whatever the settings say: that would get in beside the running ones.
  const backend = await openBackend({ dataDir, redisUrl, redisReplicas, clock, log, signal }).catch((error) => {
    if (error instanceof RedisInUse) throw new SetupError(`${error.fact}. Stop it before you restore`)
    if (error === signal.reason) throw new SetupError(`Cannot reach ${name}`)
    throw signal.aborted ? new SetupError(`${name} has fewer replicas than SIGNALBOX_REDIS_REPLICAS asks for`) : error
  })
  return {
    name,
    workplace: writableOrTemporary(dataDir),
    hasData: async () => (await backend.count(EVERYTHING)) > 0,
    install: (_scratch, pages) => backend.replace(pages()),
    close: () => backend.close(),
  }
}

/** The temporary folder comes second, since it is often small and held in memory. */
function writableOrTemporary(folder: string): string {
  try {
    prepareFolder(folder)
    return folder
  } catch {
    return tmpdir()
  }
}

/** Returns a function that removes the parts of the path that do not exist yet, if they are empty by then. */
function undoFolders(path: string): () => void {
  const missing: string[] = []
  for (let folder = resolve(path); !existsSync(folder) && folder !== dirname(folder); folder = dirname(folder))
    missing.push(folder)
  return () => {
    try {
      for (const folder of missing) rmdirSync(folder)
    } catch {
      // It is in use.
    }
  }
}
