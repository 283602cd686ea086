import { MINUTE, SECOND } from '../../common/clock.js'
import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { shorten } from '../../common/text.js'
import { isShared } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { hasExpired, unpackEnvelope } from '../delivery/envelope.js'
import { releasePayload } from './payloads.js'
import type { Session } from './session.js'
import { contentsOf, entryOfKey, isQueueKey, payloadKey, queueOf } from './session-keys.js'
import { QUEUE_EXPIRY } from './session-queue.js'
import { PURGE, type Sessions } from './sessions.js'
import { readSubscriptions } from './subscriptions.js'

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  sessions: Sessions
  clientMutex: KeyedMutex
}

/** Clears out what ended sessions have left, and the messages that have expired in the queues of others. */
export function startSweeps(parts: Parts): void {
  const { runtime, sessions, clientMutex } = parts
  const { store, due } = runtime
  due.handlers.set(PURGE, (entry) => purgeSession(parts, entry))
  due.handlers.set(QUEUE_EXPIRY, async (entry) => {
    const clientId = (await sessions.recordAt(entry.id))?.clientId ?? ''
    await clientMutex.run(clientId, async () => {
      const change = due.remove(new Change(), entry)
      const session = sessions.stored(clientId)
      const next = session && (await dropExpired(runtime, session))
      if (next) session.queue?.planSweep(change, next)
      await store.commit(change)
    })
  })
}

async function purgeSession({ runtime, dispatcher }: Parts, purge: Due): Promise<void> {
  const { store, due, clock, nodes } = runtime
  // A node that has not heard of its end would go on giving it the group's messages.
  if (await wasInGroup(store, purge.id)) await nodes.appliedEverywhere()
  for await (const page of store.scan(under(contentsOf(purge.id)))) {
    let change = new Change()
    for (const { key, value } of page) {
      change.remove(key)
      if (!isQueueKey(key)) continue
      const entry = entryOfKey(key)
      releasePayload(runtime, change, entry)
      // A QoS 2 message may have been sent, and so goes to no other member [MQTT-4.8.2-5].
      if (!entry.group || entry.qos !== 1 || hasExpired(entry, clock.now())) continue
      const packed = entry.payloadId ? (await store.get(payloadKey(entry.payloadId)))?.value : value
      if (packed) dispatcher.stageHandOver(change, unpackEnvelope(packed, 1), entry.group)
      if (!entry.payloadId) continue
      // A page of references to large payloads would not fit in memory.
      await store.commit(change)
      change = new Change()
    }
    await store.commit(change)
  }
  await store.commit(due.remove(new Change(), purge))
}

async function wasInGroup(store: Store, sessionId: string): Promise<boolean> {
  return (await readSubscriptions(store, sessionId)).some(({ filter }) => isShared(filter))
}

/** Returns when to look again, if ever. */
async function dropExpired({ store, clock, drops }: Runtime, { queue, record }: Session): Promise<number | undefined> {
  const now = clock.now()
  if (!queue?.length) return undefined
  // A connected client's outbox drops them as their turn comes.
  if (record.idleSince === null) return now + MINUTE
  let next = Number.POSITIVE_INFINITY
  await store.settled()
  for await (const page of store.scan({ ...under(queueOf(record.id)), keysOnly: true })) {
    for (const entry of page.map(({ key }) => entryOfKey(key))) {
      if (!hasExpired(entry, now)) {
        next = Math.min(next, entry.expiresAt ?? next)
      } else if (entry.sequence > record.sentThrough) {
        // What may have been sent is left to the outbox, as its exchange may have to be finished.
        queue.remove(entry)
        const message = 'Dropped a message: its Message Expiry Interval has passed'
        drops.record('message_expired', { clientId: shorten(record.clientId) }, message)
      }
    }
  }
  // The longer a queue takes to read, the less often it is.
  return Number.isFinite(next) ? Math.max(next, now + Math.max(SECOND, queue.length * 5)) : undefined
}
