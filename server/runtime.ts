import type { ClusterNode } from '../cluster/open.js'
import type { Clock } from '../common/clock.js'
import { Drops } from '../common/drops.js'
import { SetupError } from '../common/errors.js'
import { Ids, Sequence } from '../common/ids.js'
import type { Log } from '../common/log.js'
import { DueIndex } from '../persistence/due-index.js'
import { openStore } from '../persistence/open-store.js'
import type { Connect } from '../persistence/redis/connection.js'
import { loneServer } from '../runtime/nodes.js'
import type { Runtime } from '../runtime/runtime.js'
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

/** `cluster` has yet to be started. */
export async function openRuntime(
  settings: Settings,
  surroundings: Surroundings,
): Promise<{ runtime: Runtime; cluster?: ClusterNode }> {
  const { redisUrl } = settings
  const { clock, log } = surroundings
  if (settings.cluster && !redisUrl)
    throw new SetupError('SIGNALBOX_CLUSTER needs SIGNALBOX_REDIS_URL, since the nodes share a Redis')
  if (settings.redisReplicas > 0 && !redisUrl)
    throw new SetupError('SIGNALBOX_REDIS_REPLICAS needs SIGNALBOX_REDIS_URL, since the embedded store has no replicas')
  if (settings.lazySyncSeconds && redisUrl)
    throw new SetupError(
      'SIGNALBOX_LAZY_SYNC_SECONDS is for the embedded store. Redis syncs all writes alike, as its "appendfsync" says. Leave it unset',
    )
  const [ids, sequence] = [new Ids(clock), new Sequence(clock)]
  const options = { ...settings, ...surroundings }
  const link =
    settings.cluster && redisUrl
      ? await (await import('../cluster/open.js')).connectNode({ ...options, redisUrl }, ids.next(), sequence)
      : undefined
  const store = await openStore(options, MIGRATIONS, link?.backend)
  const limits = { ...settings, ...DEFAULT_KEPT_DAYS, maxConnections: fitConnections(settings.maxConnections, log) }
  const base = { store, clock, log, ids, sequence, limits, drops: new Drops({ log, clock }), due: new DueIndex() }
  const cluster = link?.nodeOn(base)
  return { runtime: cluster?.runtime ?? { ...base, nodes: loneServer() }, cluster }
}
