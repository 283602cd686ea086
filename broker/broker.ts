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
import { Connection, type ConnectionParts, type Origin } from './connection.js'
import { Exchange } from './delivery/exchange.js'
import { Routes } from './delivery/routes.js'
import { Ledger } from './ledger.js'
import type { BrokerPort, ConnectionInfo, Gate, Interceptor, Load, Message, Observer, Peer, Principal } from './port.js'
import { Roster } from './roster.js'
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
  readonly #ledger: Ledger
  readonly #connections = new Set<Connection>()
  #running: ConnectionParts | undefined

  constructor({ runtime, gate }: { runtime: Runtime; gate: Gate }) {
    const turns = new Turns()
    const routes = new Routes()
    const sequence = new Sequence(runtime.clock)
    const space = new QueueSpace(runtime)
    const exchange = new Exchange({ runtime, routes, sequence, space })
    const sessions = new Sessions({ runtime, gate, routes, sequence, space, turns })
    const ledger = new Ledger({ runtime, gate, exchange, sessions })
    const roster = new Roster({ runtime, gate, sessions, ledger, turns })
    const { subscribed, unsubscribed, listening, loggedIn } = this
    this.#parts = { runtime, gate, exchange, sessions, roster, subscribed, unsubscribed, listening, loggedIn }
    this.#ledger = ledger
    this.connected = ledger.connected
    this.elsewhere = ledger.elsewhere
    this.disconnected = ledger.disconnected
  }

  async start(): Promise<void> {
    const { runtime, gate, sessions, roster, exchange } = this.#parts
    const { cluster } = runtime
    if (cluster) {
      relayMessages(cluster, exchange, sessions)
      mirrorSessions(cluster, runtime.store, sessions)
    }
    roster.start()
    await exchange.retained.index.start()
    await sessions.start()
    await this.#ledger.start()
    gate.changed.listen((name) => roster.review(name))
    const catchUp = (): void => {
      for (const connection of this.#connections) connection.conversation?.catchUp()
    }
    runtime.store.recovered.listen(catchUp)
    this.#ledger.behind.listen(catchUp)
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
    connection.gone.then(() => this.#connections.delete(connection))
  }

  stage(change: Change, message: Message): void {
    this.#parts.exchange.announce(change, message)
  }

  offer(message: Message, sender: Principal): Promise<void> {
    return this.#parts.exchange.offer(message, sender)
  }

  hasAudience(topic: string): boolean {
    // Other nodes' passing subscriptions are not known here.
    if (this.#parts.runtime.cluster) return true
    const { targets, observers } = this.#parts.exchange.routes.of(topic)
    return targets.length > 0 || observers.length > 0
  }

  load(): Load {
    const { roster, exchange } = this.#parts
    return { connections: roster.size, queuedMessages: exchange.space.messages, messages: exchange.messages }
  }

  isOpen(sessionIdentifier: string): Promise<boolean> {
    return this.#ledger.isOpen(sessionIdentifier)
  }

  peersOf(name: string): Peer[] {
    return this.#parts.roster.membersNamed(name).flatMap(({ peer }) => peer ?? [])
  }

  observe(filter: string, observer: Observer): () => void {
    return this.#parts.exchange.routes.observe(filter, observer)
  }

  preventEcho(filter: string): void {
    this.#parts.exchange.routes.preventEcho(filter)
  }

  intercept(filter: string, interceptor: Interceptor): void {
    this.#parts.exchange.routes.intercept(filter, interceptor)
  }
}
