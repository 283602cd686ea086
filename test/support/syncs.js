import { EventEmitter, once } from 'node:events'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'

/** Counts the syncs of this process's journals until the test ends, and can stall them or have one fail. */
export function watchSyncs(t) {
  const { fdatasync } = fs
  const events = new EventEmitter()
  let stalled
  const syncs = {
    count: 0,
    failsNext: false,
    next: () => once(events, 'begun'),
    stall() {
      stalled = []
    },
    release() {
      for (const sync of stalled ?? []) sync()
      stalled = undefined
    },
  }
  fs.fdatasync = (file, done) => {
    const fails = syncs.failsNext
    const sync = () => (fails ? setImmediate(done, new Error('EIO: i/o error')) : fdatasync(file, done))
    syncs.failsNext = false
    syncs.count++
    if (stalled) stalled.push(sync)
    else sync()
    events.emit('begun')
  }
  syncBuiltinESMExports()
  t.teardown(() => {
    syncs.release()
    fs.fdatasync = fdatasync
    syncBuiltinESMExports()
  })
  return syncs
}
