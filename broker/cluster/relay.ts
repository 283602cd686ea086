import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { type Envelope, envelopeOf } from '../delivery/envelope.js'
import type { Message } from '../port.js'
import { entryOfKey, type QueueEntry } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'

/** The keys under which it was queued, by client id. */
type News = [message: Message, queued: [string, string][]]

/**
 * Passes each message on to the other nodes, for their own clients. Only the node that took a message stores it and
 * shows it to the router, so a request or a reaction is acted on once.
 */
export function relayMessages(cluster: Cluster, dispatcher: Dispatcher, sessions: Sessions): void {
  dispatcher.relay = ({ topic, payload, qos, retain, except }: Envelope, queued) => {
    cluster.tell('message', [{ topic, payload, qos, retain, except }, queued] satisfies News)
  }

  cluster.on<News>('message', ([message, queued]) => {
    const entries = new Map<string, QueueEntry>()
    for (const [clientId, key] of queued) {
      const entry = entryOfKey(key)
      const queue = sessions.stored(clientId)?.queue
      dispatcher.sequence.observe(entry.sequence)
      if (!queue?.holds(key)) continue
      queue.count(1, entry.size)
      entries.set(clientId, entry)
    }
    const route = dispatcher.routes.of(message.topic)
    const inOrder = route.targets.map(({ session: { queue, record } }) => {
      const entry = queue && entries.get(record.clientId)
      if (entry) entries.delete(record.clientId)
      return entry
    })
    // These came just before a SUBACK or after an UNSUBSCRIBE. Left in the queue, they would arrive at the next login.
    for (const [clientId, entry] of entries) {
      const session = sessions.stored(clientId)
      if (session?.recipient) session.queue?.remove(entry)
    }
    dispatcher.handOut(envelopeOf(message, route.topicBytes), route, inOrder)
  })

  cluster.on<[string, number, number]>('dequeued', ([clientId, messages, bytes]) => {
    sessions.stored(clientId)?.queue?.count(-messages, -bytes)
  })
}
