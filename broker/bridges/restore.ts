import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { dropQueued } from '../sessions/drop-queued.js'
import { receivedOf } from '../sessions/session-keys.js'
import { BRIDGES, type Bridge } from './bridge.js'
import { echoesOf, holdKey } from './local.js'

/** For a restored store: the old server may have sent all that its bridges hold. Returns how many messages are dropped. */
export async function dropBridged(runtime: Runtime): Promise<number> {
  const { store } = runtime
  const bridges = (await store.list(under(`${BRIDGES}/`))).map(jsonOf<Bridge>)
  for (const { uid } of bridges) {
    const change = new Change().put(holdKey(uid), '')
    // Each of these would cancel a new message.
    for (const prefix of [receivedOf(uid), echoesOf(uid)])
      for (const { key } of await store.list({ ...under(prefix), keysOnly: true })) change.remove(key)
    await store.commit(change)
  }
  return bridges.length > 0 ? dropQueued(runtime, (_topic, owner) => owner.kind === 'bridge') : 0
}
