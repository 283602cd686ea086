import type { Clock } from '../common/clock.js'
import { Drops } from '../common/drops.js'
import { Ids } from '../common/ids.js'
import type { Log } from '../common/log.js'
import { DueIndex } from '../persistence/due-index.js'
import { openStore } from '../persistence/open-store.js'
import type { Runtime } from '../persistence/runtime.js'
import type { Settings } from './settings/schema.js'

export interface Surroundings {
  clock: Clock
  log: Log
  /** Ends a start that is waiting for Redis. */
  signal?: AbortSignal
}

export async function openRuntime(settings: Settings, { clock, log, signal }: Surroundings): Promise<Runtime> {
  const store = await openStore({ ...settings, clock, log, signal })
  const drops = new Drops({ log, clock })
  return { store, clock, log, drops, due: new DueIndex(), ids: new Ids(clock), limits: settings }
}
