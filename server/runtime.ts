import type { Clock } from '../common/clock.js'
import { Drops } from '../common/drops.js'
import { SetupError } from '../common/errors.js'
import { Ids } from '../common/ids.js'
import type { Log } from '../common/log.js'
import { DueIndex } from '../persistence/due-index.js'
import { openStore } from '../persistence/open-store.js'
import type { Connect } from '../persistence/redis/connection.js'
import type { Runtime } from '../persistence/runtime.js'
import { DEFAULT_KEPT_DAYS } from './kept-days.js'
import { fitConnections } from './listeners/open-files.js'
import { MIGRATIONS } from './migrations.js'
import type { Settings } from './settings/schema.js'

export interface Surroundings {
  clock: Clock
  log: Log
  /** Ends a start that is waiting for Redis. */
  signal?: AbortSignal
  /** In place of a socket to Redis. */
  connect?: Connect
}

export async function openRuntime(settings: Settings, surroundings: Surroundings): Promise<Runtime> {
  const { clock, log, signal, connect } = surroundings
  const { redisUrl } = settings
  if (settings.cluster && !redisUrl)
    throw new SetupError('SIGNALBOX_CLUSTER needs SIGNALBOX_REDIS_URL, since the nodes share a Redis')
  if (settings.redisReplicas > 0 && !redisUrl)
    throw new SetupError('SIGNALBOX_REDIS_REPLICAS needs SIGNALBOX_REDIS_URL, since the embedded store has no replicas')
  const store = await openStore({ ...settings, ...surroundings }, MIGRATIONS)
  const runtime: Runtime = {
    store,
    clock,
    log,
    drops: new Drops({ log, clock }),
    due: new DueIndex(),
    ids: new Ids(clock),
    limits: { ...settings, ...DEFAULT_KEPT_DAYS, maxConnections: fitConnections(settings.maxConnections, log) },
  }
  if (!settings.cluster || !redisUrl) return runtime
  const [{ Cluster }, { Mailbox }] = await Promise.all([
    import('../persistence/cluster/cluster.js'),
    import('../persistence/redis/mailbox.js'),
  ])
  const nodeId = runtime.ids.next()
  const { redisReplicas: replicas, maxNodeBacklogBytes: maxBacklogBytes } = settings
  const mailbox = await Mailbox.open({ url: redisUrl, nodeId, replicas, maxBacklogBytes, log, connect }, signal).catch(
    async (error) => {
      await store.close()
      throw error
    },
  )
  const shared = { SIGNALBOX_REDIS_REPLICAS: replicas, SIGNALBOX_WORKSPACE: settings.workspace }
  return { ...runtime, cluster: new Cluster({ ...runtime, mailbox, nodeId, settings: shared }) }
}
