import { openRuntime } from '../../dist/server/runtime.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { FakeClock } from './fake-clock.js'
import { scratchFolder } from './folders.js'
import { TestLog } from './log.js'

/** A store, a fake clock and a log, with no server on top. */
export async function testRuntime(t, settings = {}) {
  const resolved = resolveSettings({ dataDir: scratchFolder(), ...settings })
  const { runtime } = await openRuntime(resolved, { clock: new FakeClock(), log: new TestLog() })
  t.teardown(() => runtime.store.close())
  return runtime
}
