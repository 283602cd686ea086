import type { Redis } from 'ioredis'
import type { BrokerParts } from '../../broker/broker.js'
import { type Feature, inOrder } from '../../common/feature.js'
import type { Cluster } from '../cluster.js'
import { Arrivals } from './arrivals.js'
import { Forwarder } from './forwarder.js'
import { Interests } from './interests.js'
import { NewestListeners } from './newest-listeners.js'
import { shareQueueCounts } from './queue-counts.js'
import { RemoteConnections } from './remote-connections.js'
import { Salvage } from './salvage.js'
import { SessionMirror } from './session-mirror.js'

/** Makes this node's broker one with those of the others. */
export function shareBroker(cluster: Cluster, redis: Redis, parts: BrokerParts): Feature {
  const { runtime, dispatcher, subscriptions, connections, clients } = parts
  const remote = new RemoteConnections(cluster, parts)
  const listeners = new NewestListeners(parts)
  const interests = new Interests(cluster, parts)
  dispatcher.otherNodes = new Forwarder(cluster, parts)
  subscriptions.otherNodes = interests
  clients.otherNodes = {
    connectionOf: (clientId) => remote.withClientId(clientId),
    close: (info, reason, how) => remote.close(info, reason, how),
    hasNewerListener: (peer, topic) => listeners.hasNewer(peer, topic),
  }
  cluster.messages = new Arrivals(parts)
  const mirror = new SessionMirror(cluster, parts)
  // After the mirror, so that a session's count follows its record in a commit.
  shareQueueCounts(parts)
  // Nothing has been sent here since this node was given up, and its clients' sessions may have moved on.
  cluster.members.evicted.listen(() => {
    for (const connection of connections) connection.close('SERVER_ERROR')
    // A frozen node reads messages late, so these may be older than what their senders have since given another.
    const text = 'Dropped the retained QoS 0 messages that waited for the store: this node has been given up'
    dispatcher.retained.held.discard((count) => runtime.drops.record('cluster_message_lost', { count }, text, count))
  })
  // A node that has died may have queued a message without knowing that its client is here.
  cluster.members.changed.listen((_node, hasJoined) => {
    if (!hasJoined) for (const { active } of connections) active?.catchUp()
  })
  return inOrder(mirror, remote, listeners, interests, new Salvage(cluster, redis, parts))
}
