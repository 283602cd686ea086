import type { Clock } from '../common/clock.js'
import type { Log } from '../common/log.js'
import type { Backend } from './backend.js'
import { type Migration, migrate } from './migrations.js'
import type { Connect } from './redis/connection.js'
import { Store } from './store.js'

export interface StoreOptions {
  dataDir: string
  redisUrl?: string
  redisReplicas?: number
  lazySyncSeconds?: number | undefined
  clock: Clock
  log: Log
  /** Ends the wait for a Redis that is not there yet. */
  signal?: AbortSignal
  connect?: Connect
}

/** Each back end is loaded only when chosen, so the other costs no memory. */
export async function openBackend(options: StoreOptions): Promise<Backend> {
  const { dataDir, redisUrl } = options
  if (!redisUrl)
    return (await import('./embedded/journaled-backend.js')).JournaledBackend.open(dataDir, options.log, options)
  const { RedisBackend, linkToRedis } = await import('./redis/redis-backend.js')
  return new RedisBackend(await linkToRedis(redisUrl, options))
}

export async function openStore(
  options: StoreOptions,
  migrations: readonly Migration[] = [],
  backend?: Backend,
): Promise<Store> {
  const store = new Store({ ...options, backend: backend ?? (await openBackend(options)) })
  try {
    await migrate(store, migrations, options.log)
  } catch (error) {
    await store.close()
    throw error
  }
  return store
}
