import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { plainAddress } from '../common/addresses.js'
import { Refusal } from '../common/errors.js'
import { KeyedMutex } from '../common/keyed-mutex.js'
import { Pacer } from '../common/pacer.js'
import { Signal } from '../common/signal.js'
import type { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import { Hooks } from './aedes/hooks.js'
import { AedesHost, type HostedAedes } from './aedes/host.js'
import { MessageHooks } from './aedes/message-hooks.js'
import { Bridges } from './bridges/bridges.js'
import { ConnectedClients } from './connections/connected-clients.js'
import { Connection, type ConnectionParts, type Origin } from './connections/connection.js'
import { ConnectionRecords } from './connections/connection-records.js'
import { Disconnections } from './connections/disconnections.js'
import { Wills } from './connections/wills.js'
import { Dispatcher } from './delivery/dispatcher.js'
import { envelopeOf } from './delivery/envelope.js'
import { Publisher } from './delivery/publisher.js'
import { Routes } from './delivery/routes.js'
import { ClientDirectory } from './inspection/client-directory.js'
import { RefusedLogins } from './inspection/refused-logins.js'
import { RetainedBrowser } from './inspection/retained-browser.js'
import type {
  BrokerPort,
  ConnectionInfo,
  Disconnection,
  Gate,
  Interceptor,
  Load,
  Message,
  Observer,
  Peer,
  Principal,
  RetainedMessage,
} from './port.js'
import { QueueSpace } from './sessions/queue-space.js'
import { Sessions } from './sessions/sessions.js'
import { Subscriptions } from './sessions/subscriptions.js'
import { startSweeps } from './sessions/sweeps.js'
import { Statistics } from './statistics.js'
import { PendingWriters } from './wire/frame-writer.js'

const READS_PER_TURN = 128

export interface BrokerParts extends ConnectionParts {
  connectionRecords: ConnectionRecords
  connections: ReadonlySet<Connection>
  wills: Wills
  clientMutex: KeyedMutex
}

/** The MQTT broker, put together. Listeners hand it sockets; the router sees it as a `BrokerPort`. */
export class Broker implements BrokerPort {
  readonly connected: BrokerPort['connected']
  readonly disconnected: BrokerPort['disconnected']
  readonly elsewhere: BrokerPort['elsewhere']
  readonly retainedImported: BrokerPort['retainedImported']
  readonly subscribed = new Signal<[Change, ConnectionInfo, string[]]>()
  readonly unsubscribed = new Signal<[Change, ConnectionInfo, string[]]>()
  readonly listening = new Signal<[Peer]>()
  /** Fires with the network socket of each client that has logged in. */
  readonly loggedIn = new Signal<[Socket]>()
  readonly aedes: HostedAedes
  readonly bridges: Bridges
  readonly inspection: { clients: ClientDirectory; refusedLogins: RefusedLogins; retained: RetainedBrowser }
  readonly parts: BrokerParts
  readonly #disconnections: Disconnections
  readonly #connections = new Set<Connection>()
  readonly #statistics: Statistics
  #isAccepting = false

  constructor({ runtime, gate, sysIntervalSeconds }: { runtime: Runtime; gate: Gate; sysIntervalSeconds: number }) {
    const clientMutex = new KeyedMutex()
    const routes = new Routes()
    const { sequence } = runtime
    const space = new QueueSpace(runtime)
    const hooks = new Hooks(runtime)
    const messageHooks = new MessageHooks(hooks, runtime.clock)
    const dispatcher = new Dispatcher({ runtime, routes, sequence, space, watchers: messageHooks })
    const subscriptions = new Subscriptions(runtime, routes)
    const sessions = new Sessions({ runtime, gate, subscriptions, sequence, space, clientMutex })
    const wills = new Wills({ runtime, gate, dispatcher, sessions, clientMutex })
    const connectionRecords = new ConnectionRecords({ runtime, sessions, wills })
    const clients = new ConnectedClients({ runtime, gate, sessions, connectionRecords, wills, clientMutex })
    const host = new AedesHost({ runtime, dispatcher, subscriptions, hooks, messageHooks })
    const { subscribed, unsubscribed, listening, loggedIn } = this
    const signals = { subscribed, unsubscribed, listening, loggedIn }
    this.inspection = {
      clients: new ClientDirectory({ runtime, clients, connectionRecords, connections: this.#connections }),
      refusedLogins: new RefusedLogins(runtime, gate),
      retained: new RetainedBrowser(runtime, dispatcher.retained),
    }
    this.parts = {
      refusedLogins: this.inspection.refusedLogins,
      runtime,
      gate,
      dispatcher,
      sessions,
      subscriptions,
      clients,
      connectionRecords,
      connections: this.#connections,
      wills,
      clientMutex,
      host,
      reading: new Pacer(READS_PER_TURN),
      gone: new Signal(),
      writing: new PendingWriters(),
      ...signals,
    }
    this.#disconnections = new Disconnections(this.parts)
    this.retainedImported = dispatcher.retained.imported
    this.connected = connectionRecords.connected
    this.elsewhere = connectionRecords.elsewhere
    this.disconnected = connectionRecords.disconnected
    this.bridges = new Bridges({
      ...{ runtime, dispatcher, sessions, subscriptions },
      connect: (stream, origin) => new Promise((onGone) => this.#connect(stream, { ...origin, onGone })),
      originOf: (clientId) =>
        clients.has(clientId)
          ? clients.get(clientId)?.connection.remotePort
          : clients.connectionOf(clientId)?.sessionIdentifier,
    })
    this.#statistics = new Statistics(this.parts, sysIntervalSeconds)
    this.parts.gone.listen((connection) => {
      this.#connections.delete(connection)
      this.#statistics.closed(connection)
    })
    this.aedes = host.aedes
    // For a plugin that opens a listener of its own.
    this.aedes.handle = (stream, req) => {
      const socket = req?.socket ?? (stream as Socket)
      const origin = {
        socket,
        address: plainAddress(socket.remoteAddress),
        request: req ?? (stream as { req?: IncomingMessage }).req,
      }
      return this.#connect(stream, origin).adapter.client
    }
  }

  /** Loads the sessions and retained messages. From here on, messages can be published. */
  async start(): Promise<void> {
    const { runtime, gate, sessions, clients, dispatcher, wills, host } = this.parts
    wills.start()
    startSweeps(this.parts)
    await dispatcher.retained.start()
    await sessions.start()
    await this.bridges.start()
    gate.changed.listen((name) => clients.review(name))
    gate.guestsChanged.listen((which) => clients.reviewGuests(which))
    runtime.store.recovered.listen(() => {
      for (const { active } of this.#connections) active?.catchUp()
    })
    await host.start()
  }

  /** Announces the connections that a crash has ended, so all that must hear of them start first. Then clients may come. */
  async recover(): Promise<void> {
    await this.parts.connectionRecords.start()
    this.#isAccepting = true
    this.#statistics.start()
    await this.bridges.runners.start()
  }

  async stop(): Promise<void> {
    this.#statistics.stop()
    await this.bridges.runners.stop()
    this.#isAccepting = false
    const connections = [...this.#connections]
    for (const connection of connections) connection.close('SERVER_INITIATED_DISCONNECT')
    await Promise.all(connections.map((connection) => connection.leaving))
    await this.parts.runtime.store.settled()
    await this.parts.host.stop()
  }

  accept(socket: Duplex, origin: Origin): void {
    this.#connect(socket, origin)
  }

  #connect(socket: Duplex, origin: Origin): Connection {
    const connection = new Connection(this.parts, socket, origin)
    if (!this.#isAccepting || this.aedes.closed) connection.close('THROTTLED')
    this.#connections.add(connection)
    return connection
  }

  stageRetained(change: Change, message: Message): boolean {
    const { dispatcher, runtime } = this.parts
    return dispatcher.retained.stageIfAbsent(change, envelopeOf(message, runtime.clock.now()))
  }

  stage(change: Change, message: Message): void {
    this.parts.dispatcher.announce(change, message)
  }

  offer(message: Message, sender: Principal): Promise<void> {
    return this.parts.dispatcher.offer(message, sender)
  }

  readonly importAedes: BrokerPort['importAedes'] = async (input, beforeCommit) => {
    const { importAedes } = await import('./import/import-aedes.js')
    return importAedes(this.parts, input, beforeCommit)
  }

  async publish(message: Message, principal: Principal): Promise<void> {
    const { runtime, dispatcher } = this.parts
    const { maxPacketBytes } = runtime.limits
    if (message.payload.length > maxPacketBytes)
      throw new Refusal('too_large', `The payload is over ${maxPacketBytes} bytes (SIGNALBOX_MAX_PACKET_BYTES)`)
    if (runtime.nodes.refusal) throw runtime.nodes.refusal
    const route = dispatcher.routes.of(message.topic)
    const sent = route.isEchoPrevented ? { ...message, retain: false, except: principal.name } : message
    const envelope = envelopeOf(sent, runtime.clock.now(), route.topicBytes, { principal })
    dispatcher.messages.in++
    await new Publisher(runtime, dispatcher).publish(envelope, route)
  }

  retained(filter: string | undefined, after?: string): AsyncIterable<RetainedMessage> {
    return this.parts.dispatcher.retained.read(filter, after)
  }

  disconnect(clientId: string, how: Disconnection = {}): Promise<boolean> {
    return this.#disconnections.disconnect(clientId, how)
  }

  holderOf(clientId: string): Principal | undefined {
    return this.parts.clients.holderOf(clientId)
  }

  hasAudience(topic: string): boolean {
    return this.parts.dispatcher.hasAudience(topic)
  }

  load(): Load {
    const { clients, dispatcher } = this.parts
    return { connections: clients.size, queuedMessages: dispatcher.space.messages, messages: dispatcher.messages }
  }

  isOpen(sessionIdentifier: string): Promise<boolean> {
    return this.parts.connectionRecords.isOpen(sessionIdentifier)
  }

  peersOf(name: string): Peer[] {
    return this.parts.clients.peersOf(name)
  }

  newestListener(name: string, topic: string): Peer | undefined {
    return this.parts.clients.newestListener(name, topic)
  }

  listenersOf(topic: string): { peer: Peer; filter: string }[] {
    const { dispatcher, clients } = this.parts
    return dispatcher.routes.subscriptionsFor(topic).flatMap(({ session, filter }) => {
      const client = clients.get(session.record.clientId)
      return client?.peer && client.session === session ? { peer: client.peer, filter } : []
    })
  }

  observe(filter: string, observer: Observer): () => void {
    return this.parts.dispatcher.routes.observe(filter, observer)
  }

  preventEcho(filter: string): void {
    this.parts.dispatcher.routes.preventEcho(filter)
  }

  intercept(filter: string, interceptor: Interceptor): () => void {
    return this.parts.dispatcher.routes.intercept(filter, interceptor)
  }
}
