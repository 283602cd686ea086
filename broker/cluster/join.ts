import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { ConnectedClients } from '../connections/connected-clients.js'
import type { Connection } from '../connections/connection.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { Gate } from '../port.js'
import type { QueueNews } from '../sessions/session-queue.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Subscriptions } from '../sessions/subscriptions.js'
import { Arrivals } from './arrivals.js'
import { Interests } from './interests.js'
import { Relay } from './relay.js'
import { mirrorSessions } from './session-mirror.js'

interface Parts {
  runtime: Runtime
  gate: Gate
  dispatcher: Dispatcher
  sessions: Sessions
  subscriptions: Subscriptions
  connections: ReadonlySet<Connection>
  clients: ConnectedClients
}

/** Makes this node's broker one with those of the others. */
export async function joinCluster(cluster: Cluster, parts: Parts): Promise<void> {
  const { runtime, gate, dispatcher, sessions, subscriptions, connections, clients } = parts
  const { store } = runtime
  dispatcher.otherNodes = new Relay(runtime, cluster, dispatcher)
  cluster.messages = new Arrivals(parts)
  mirrorSessions(cluster, store, sessions)
  cluster.on<string>('backlog', (clientId) => clients.get(clientId)?.peer?.catchUp())
  cluster.on<QueueNews>('queue', (news) => {
    dispatcher.sequence.observe(news.sequence)
    sessions.stored(news.clientId)?.queue?.hear(news)
  })
  // So what a client does after its login or its SUBACK is numbered above all before, though the clocks differ.
  cluster.answering.listen((asker) => cluster.tell('sequence', dispatcher.sequence.next(), asker))
  cluster.on<number>('sequence', (number) => dispatcher.sequence.observe(number))
  cluster.gapEnded.listen(() => {
    for (const { active } of connections) if (active?.session.queue) active.catchUp(true)
  })
  // Nothing has been sent here since this node was given up, and its clients' sessions may have moved on.
  cluster.members.lapsed.listen(() => {
    for (const connection of connections) connection.close('SERVER_ERROR')
  })
  subscriptions.interests = new Interests({ cluster, store, gate, routes: dispatcher.routes, subscriptions })
  await subscriptions.interests.start()
}
