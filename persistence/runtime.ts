import type { Clock } from '../common/clock.js'
import type { Drops } from '../common/drops.js'
import type { Ids } from '../common/ids.js'
import type { Limits } from '../common/limits.js'
import type { Log } from '../common/log.js'
import type { Cluster } from './cluster/cluster.js'
import type { DueIndex } from './due-index.js'
import type { Store } from './store.js'

/** What every part of a running server stands on. */
export interface Runtime {
  store: Store
  due: DueIndex
  clock: Clock
  ids: Ids
  log: Log
  drops: Drops
  limits: Limits
  /** Absent on a node that runs alone, which so pays nothing for it. */
  cluster?: Cluster | undefined
}
