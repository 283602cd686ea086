import type { Clock } from '../common/clock.js'
import { SetupError } from '../common/errors.js'
import type { Log } from '../common/log.js'
import type { Backend } from './backend.js'
import { Change, retryOnConflict } from './change.js'
import { Store } from './store.js'

/** Raise this, and add a migration, with any change that an earlier release would misread. */
export const FORMAT_VERSION = 1
export const FORMAT_KEY = 'meta/format'

export interface StoreOptions {
  dataDir: string
  redisUrl?: string
  cluster?: boolean
  clock: Clock
  log: Log
  /** Ends the wait for a Redis that is not there yet. */
  signal?: AbortSignal
}

/** Each back end is loaded only when chosen, so the other costs no memory. */
export async function openBackend({ dataDir, redisUrl, cluster, log, signal }: StoreOptions): Promise<Backend> {
  if (redisUrl) return (await import('./redis/redis-backend.js')).RedisBackend.open(redisUrl, log, signal, cluster)
  return (await import('./embedded/embedded-backend.js')).EmbeddedBackend.open(dataDir)
}

export async function openStore(options: StoreOptions): Promise<Store> {
  const store = new Store({ ...options, backend: await openBackend(options) })
  try {
    await retryOnConflict(() => checkFormat(store))
  } catch (error) {
    await store.close()
    throw error
  }
  return store
}

async function checkFormat(store: Store): Promise<void> {
  const format = await store.getJson<number>(FORMAT_KEY)
  if (!format) return store.commit(new Change().putJson(FORMAT_KEY, FORMAT_VERSION, 0))
  if (format.value > FORMAT_VERSION) {
    throw new SetupError(
      `The stored data is in format ${format.value}, and this Signalbox reads up to format ${FORMAT_VERSION}. Run a newer release`,
    )
  }
}
