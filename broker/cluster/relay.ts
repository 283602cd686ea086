import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Delivery, Dispatcher } from '../delivery/dispatcher.js'
import type { Envelope } from '../delivery/envelope.js'
import type { Target } from '../delivery/target.js'
import { entryOfKey, type QueueEntry } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'
import { encodeSized } from '../wire/fields.js'

/** The member of a group whose turn it is. `nodeId` is that of a clean session. */
interface Chosen {
  group: string
  sessionId: string
  clientId: string
  nodeId: string | undefined
  key: string | undefined
}

interface News {
  message: Omit<Envelope, 'topicBytes' | 'sender'>
  /** The keys under which it was queued, by client id, but for groups. */
  queued: [string, string][]
  chosen: Chosen[]
  /** It is for the chosen member alone. */
  isHandOver: boolean
}

/**
 * Passes each message on to the other nodes, for their own clients. Only the node that took a message stores it and
 * shows it to the router, so a request or a reaction is acted on once.
 */
export function relayMessages(cluster: Cluster, dispatcher: Dispatcher, sessions: Sessions): void {
  const { routes } = dispatcher

  function countQueued(clientId: string, key: string): QueueEntry | undefined {
    const entry = entryOfKey(key)
    const queue = sessions.stored(clientId)?.queue
    dispatcher.sequence.observe(entry.sequence)
    if (!queue?.holds(key)) return undefined
    queue.count(1, entry.size)
    return entry
  }

  function handOutToSubscribers(envelope: Envelope, queued: News['queued']): void {
    const entries = new Map(queued.map(([clientId, key]) => [clientId, countQueued(clientId, key)]))
    const route = routes.of(envelope.topic)
    const inOrder = route.targets.map(({ session: { queue, record } }) => {
      const entry = queue && entries.get(record.clientId)
      if (entry) entries.delete(record.clientId)
      return entry
    })
    // These came just before a SUBACK or after an UNSUBSCRIBE. Left in the queue, they would arrive at the next login.
    for (const [clientId, entry] of entries) {
      const session = sessions.stored(clientId)
      if (entry && session?.recipient) session.queue?.remove(entry)
    }
    dispatcher.handOut(envelope, { targets: route.targets, entries: inOrder, route })
  }

  function handOutToMember(envelope: Envelope, { group, sessionId, clientId, nodeId, key }: Chosen): void {
    const member = routes.groups.get(group)?.members.get(sessionId)
    const entry = key === undefined ? undefined : countQueued(clientId, key)
    if (member) dispatcher.handOut(envelope, { targets: [member], entries: [entry], route: undefined })
    else if (entry) sessions.stored(clientId)?.recipient?.send(envelope, entry.qos, entry, undefined)
    else if (nodeId === cluster.nodeId) dispatcher.handOver(envelope, group)
  }

  dispatcher.relay = (envelope, delivery) => cluster.tell('message', newsOf(envelope, delivery))

  cluster.on<News>('message', ({ message, queued, chosen, isHandOver }) => {
    const envelope = { ...message, topicBytes: encodeSized(message.topic), sender: undefined }
    if (!isHandOver) handOutToSubscribers(envelope, queued)
    for (const each of chosen) handOutToMember(envelope, each)
  })

  cluster.on<[string, number, number]>('dequeued', ([clientId, messages, bytes]) => {
    sessions.stored(clientId)?.queue?.count(-messages, -bytes)
  })
}

function newsOf(envelope: Envelope, { targets, entries, route }: Delivery): News {
  const { topic, payload, qos, retain, except, propertyBytes, expiresAt } = envelope
  const message = { topic, payload, qos, retain, except, propertyBytes, expiresAt }
  const news: News = { message, queued: [], chosen: [], isHandOver: !route }
  targets.forEach(({ session: { record, nodeId }, group }: Target, index) => {
    const key = entries[index]?.key
    if (group) news.chosen.push({ group, sessionId: record.id, clientId: record.clientId, nodeId, key })
    else if (key) news.queued.push([record.clientId, key])
  })
  return news
}
