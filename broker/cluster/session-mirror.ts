import { Turns } from '../../common/turns.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import { under } from '../../persistence/keys.js'
import { jsonOf, type Store } from '../../persistence/store.js'
import { recordKey, SESSION_RECORDS, type SessionRecord } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'
import { readSubscriptions } from '../sessions/subscriptions.js'

/** Every node knows every persistent session, since any of them may have to queue a message for it. */
export function mirrorSessions(cluster: Cluster, store: Store, sessions: Sessions): void {
  const turns = new Turns()
  const reread = (clientId: string): Promise<void> =>
    turns.take(clientId, async () => {
      while (!sessions.stored(clientId)?.isHere) {
        const before = sessions.stored(clientId)?.localChanges
        await store.settled()
        const record = (await store.getJson<SessionRecord>(recordKey(clientId)))?.value
        const subscriptions = record ? await readSubscriptions(store, record.id) : []
        // What this node did meanwhile may be newer than what it read.
        if (sessions.stored(clientId)?.localChanges === before) return sessions.adopt(clientId, record, subscriptions)
      }
    })

  cluster.on('session', reread)
  store.keepFresh(async () => {
    const stored = (await store.list(under(SESSION_RECORDS))).map(jsonOf<SessionRecord>)
    const known = Array.from(sessions.allStored(), ({ record }) => record)
    await Promise.all([...new Set([...stored, ...known].map(({ clientId }) => clientId))].map(reread))
  })
}
