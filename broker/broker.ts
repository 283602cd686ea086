import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { Sequence } from '../common/ids.js'
import { Signal } from '../common/signal.js'
import { Turns } from '../common/turns.js'
import type { Change } from '../persistence/change.js'
import type { Runtime } from '../persistence/runtime.js'
import { startAedes } from './aedes-control.js'
import { relayMessages } from './cluster/relay.js'
import { mirrorSessions } from './cluster/session-mirror.js'
import { ConnectedClients } from './connections/connected-clients.js'
import { Connection, type ConnectionParts, type Origin } from './connections/connection.js'
import { ConnectionRecords } from './connections/connection-records.js'
import { Dispatcher } from './delivery/dispatcher.js'
import { Routes } from './delivery/routes.js'
import type { BrokerPort, ConnectionInfo, Gate, Interceptor, Load, Message, Observer, Peer, Principal } from './port.js'
import { QueueSpace } from './sessions/queue-space.js'
import { Sessions } from './sessions/sessions.js'

/** The MQTT broker, put together. Listeners hand it sockets; the router sees it as a `BrokerPort`. */
export class Broker implements BrokerPort {
  readonly connected: BrokerPort['connected']
  readonly disconnected: BrokerPort['disconnected']
  readonly elsewhere: BrokerPort['elsewhere']
  readonly subscribed = new Signal<[Change, ConnectionInfo, string[]]>()
  readonly unsubscribed = new Signal<[Change, ConnectionInfo, string[]]>()
  readonly listening = new Signal<[Peer]>()
  /** Fires with the network socket of each client that has logged in. */
  readonly loggedIn = new Signal<[Socket]>()
  readonly #parts: Omit<ConnectionParts, 'aedes'>
  readonly #connectionRecords: ConnectionRecords
  readonly #connections = new Set<Connection>()
  #running: ConnectionParts | undefined

  constructor({ runtime, gate }: { runtime: Runtime; gate: Gate }) {
    const turns = new Turns()
    const routes = new Routes()
    const sequence = new Sequence(runtime.clock)
    const space = new QueueSpace(runtime)
    const dispatcher = new Dispatcher({ runtime, routes, sequence, space })
    const sessions = new Sessions({ runtime, gate, routes, sequence, space, turns })
    const connectionRecords = new ConnectionRecords({ runtime, gate, dispatcher, sessions })
    const clients = new ConnectedClients({ runtime, gate, sessions, connectionRecords, turns })
    const { subscribed, unsubscribed, listening, loggedIn } = this
    this.#parts = { runtime, gate, dispatcher, sessions, clients, subscribed, unsubscribed, listening, loggedIn }
    this.#connectionRecords = connectionRecords
    this.connected = connectionRecords.connected
    this.elsewhere = connectionRecords.elsewhere
    this.disconnected = connectionRecords.disconnected
  }

  async start(): Promise<void> {
    const { runtime, gate, sessions, clients, dispatcher } = this.#parts
    const { cluster } = runtime
    if (cluster) {
      relayMessages(cluster, dispatcher, sessions)
      mirrorSessions(cluster, runtime.store, sessions)
    }
    clients.start()
    await dispatcher.retained.index.start()
    await sessions.start()
    await this.#connectionRecords.start()
    gate.changed.listen((name) => clients.review(name))
    const catchUp = (): void => {
      for (const connection of this.#connections) connection.active?.catchUp()
    }
    runtime.store.recovered.listen(catchUp)
    this.#connectionRecords.behind.listen(catchUp)
    const aedes = await startAedes((err) => runtime.log.error({ err }, 'Aedes reported an error'))
    this.#running = { ...this.#parts, aedes }
  }

  async stop(): Promise<void> {
    const aedes = this.#running?.aedes
    this.#running = undefined
    const connections = [...this.#connections]
    for (const connection of connections) connection.close('SERVER_INITIATED_DISCONNECT')
    await Promise.all(connections.map((connection) => connection.gone))
    await this.#parts.runtime.store.settled()
    aedes?.close()
  }

  accept(socket: Duplex, origin: Origin): void {
    if (!this.#running) {
      socket.destroy()
      return
    }
    const connection = new Connection(this.#running, socket, origin)
    this.#connections.add(connection)
    void connection.gone.then(() => this.#connections.delete(connection))
  }

  stage(change: Change, message: Message): void {
    this.#parts.dispatcher.announce(change, message)
  }

  offer(message: Message, sender: Principal): Promise<void> {
    return this.#parts.dispatcher.offer(message, sender)
  }

  hasAudience(topic: string): boolean {
    // Other nodes' passing subscriptions are not known here.
    if (this.#parts.runtime.cluster) return true
    const { targets, observers } = this.#parts.dispatcher.routes.of(topic)
    return targets.length > 0 || observers.length > 0
  }

  load(): Load {
    const { clients, dispatcher } = this.#parts
    return { connections: clients.size, queuedMessages: dispatcher.space.messages, messages: dispatcher.messages }
  }

  isOpen(sessionIdentifier: string): Promise<boolean> {
    return this.#connectionRecords.isOpen(sessionIdentifier)
  }

  peersOf(name: string): Peer[] {
    return this.#parts.clients.named(name).flatMap(({ peer }) => peer ?? [])
  }

  observe(filter: string, observer: Observer): () => void {
    return this.#parts.dispatcher.routes.observe(filter, observer)
  }

  preventEcho(filter: string): void {
    this.#parts.dispatcher.routes.preventEcho(filter)
  }

  intercept(filter: string, interceptor: Interceptor): void {
    this.#parts.dispatcher.routes.intercept(filter, interceptor)
  }
}
