import type { Clock } from '../common/clock.js'
import type { Drops } from '../common/drops.js'
import type { Ids, Sequence } from '../common/ids.js'
import type { Limits } from '../common/limits.js'
import type { Log } from '../common/log.js'
import type { DueIndex } from '../persistence/due-index.js'
import type { Store } from '../persistence/store.js'
import type { Nodes } from './nodes.js'

/** What every part of a running server stands on. */
export interface Runtime {
  store: Store
  due: DueIndex
  clock: Clock
  ids: Ids
  log: Log
  drops: Drops
  limits: Limits
  nodes: Nodes
  /** For the order of queued messages. */
  sequence: Sequence
}
