import { SECOND } from '../../common/clock.js'
import type { JsonObject } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import { commitEach } from '../../persistence/commit-each.js'
import { under } from '../../persistence/keys.js'
import { jsonOf, type Versioned } from '../../persistence/store.js'
import { ShadowRecords } from '../../router/shadows/records.js'
import type { ShadowId } from '../../router/shadows/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { RestoreSteps } from '../platform.js'
import { idInContext, metadataIn } from './dialect.js'
import { desiredFor, isRunning, type UsageSession } from './usage/usage-session.js'
import { USAGE_RECORDS } from './usage/usage-sessions.js'

export const restore: RestoreSteps = {
  onCancel: (runtime, change, { commandId, deviceId, type }) =>
    rewriteOrder(runtime, change, { thing: deviceId, name: type }, ['commandId', commandId], (desired) => ({
      ...desired,
      metadata: { ...metadataIn(desired), state: 'IDLE' },
    })),
  staleWork: [{ name: 'usageSessions', description: 'usage sessions told to stop', callOff: stopUsageSessions }],
}

/** A device is told of a running session at each connection, which would start again one that has been stopped. */
async function stopUsageSessions(runtime: Runtime): Promise<number> {
  async function* running(): AsyncGenerator<Versioned<UsageSession>> {
    for await (const page of runtime.store.scan(under(USAGE_RECORDS))) {
      const records = page.map((entry) => ({ value: jsonOf<UsageSession>(entry), version: entry.version }))
      yield* records.filter(({ value }) => isRunning(value))
    }
  }
  return commitEach(runtime.store, running(), async (change, { value, version }) => {
    const { sessionId, deviceId: thing, usageName: name } = value
    const next: UsageSession = { ...value, status: 'stopping' }
    change.putJson(USAGE_RECORDS + sessionId, next, version)
    await rewriteOrder(runtime, change, { thing, name }, ['sessionId', sessionId], () => desiredFor(next))
  })
}

/** A biot device takes its orders from a shadow. This rewrites the shadow if it holds the given order. */
async function rewriteOrder(
  { store, clock }: Runtime,
  change: Change,
  shadow: ShadowId,
  [field, id]: ['commandId' | 'sessionId', string],
  rewrite: (desired: JsonObject) => JsonObject,
): Promise<void> {
  const draft = await new ShadowRecords(store).draft(shadow, () => {})
  const { desired } = draft.shadow.state
  if (!desired || idInContext(field, metadataIn(desired).context) !== id) return
  draft.replace(rewrite(desired), Math.floor(clock.now() / SECOND))
  draft.save(change)
}
