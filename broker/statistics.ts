import { type Cancel, MINUTE, SECOND } from '../common/clock.js'
import { VERSION } from '../common/version.js'
import type { Runtime } from '../runtime/runtime.js'
import type { ConnectedClients } from './connections/connected-clients.js'
import type { Connection } from './connections/connection.js'
import type { Dispatcher } from './delivery/dispatcher.js'
import { envelopeOf } from './delivery/envelope.js'
import type { Sessions } from './sessions/sessions.js'
import { addTraffic, type Traffic } from './wire/traffic.js'

const LOAD_MINUTES = [1, 5, 15]
/** The drops in which a subscriber misses a message that was accepted. */
const DROPPED = ['queue_full', 'message_expired', 'too_large_for_client', 'group_empty', 'bridge_dropped']

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  sessions: Sessions
  clients: ConnectedClients
  connections: ReadonlySet<Connection>
}

/** Publishes this node's figures under `$SYS/broker/`, with Mosquitto's topics and formats. */
export class Statistics {
  readonly #parts: Parts
  readonly #intervalMs: number
  readonly #ofClosed: Traffic = { packetsIn: 0, packetsOut: 0, bytesIn: 0, bytesOut: 0 }
  readonly #loads = new Map<string, number>()
  readonly #published = new Map<string, string>()
  #last = { ...this.#ofClosed }
  #startedAt = 0
  #lastAt = 0
  #mostClients = 0
  #cancel: Cancel | undefined

  constructor(parts: Parts, intervalSeconds: number) {
    this.#parts = parts
    this.#intervalMs = intervalSeconds * SECOND
  }

  start(): void {
    this.#startedAt = this.#lastAt = this.#parts.runtime.clock.now()
    if (this.#intervalMs > 0) this.#publish()
  }

  stop(): void {
    this.#cancel?.()
  }

  closed(connection: Connection): void {
    addTraffic(this.#ofClosed, connection.traffic)
  }

  /** As in Mosquitto, only what has changed is sent. The rest is retained. */
  #publish(): void {
    const { runtime, dispatcher } = this.#parts
    this.#cancel = runtime.clock.after(this.#intervalMs, () => this.#publish())
    for (const [name, value] of Object.entries(this.#figures())) {
      const [topic, text] = [`$SYS/broker/${name}`, String(value)]
      if (this.#published.get(topic) === text) continue
      this.#published.set(topic, text)
      const envelope = envelopeOf({ topic, payload: Buffer.from(text), qos: 0, retain: true, isLocal: true }, 0)
      void dispatcher.deliver(envelope, dispatcher.routes.of(topic))
    }
  }

  #figures(): Record<string, string | number> {
    const { runtime, dispatcher, sessions, clients, connections } = this.#parts
    const now = runtime.clock.now()
    const traffic = { ...this.#ofClosed }
    let disconnected = 0
    let subscriptions = 0
    for (const connection of connections) {
      addTraffic(traffic, connection.traffic)
      const session = connection.active?.session
      if (session && !session.queue) subscriptions += session.subscriptions.size
    }
    for (const session of sessions.allStored()) {
      if (!session.isConnected) disconnected++
      subscriptions += session.subscriptions.size
    }
    const elapsed = Math.max(now - this.#lastAt, SECOND)
    const loads = {
      ...this.#load('received', traffic.packetsIn - this.#last.packetsIn, elapsed),
      ...this.#load('sent', traffic.packetsOut - this.#last.packetsOut, elapsed),
    }
    this.#last = traffic
    this.#lastAt = now
    this.#mostClients = Math.max(this.#mostClients, clients.size + disconnected)
    return {
      version: `signalbox version ${VERSION}`,
      uptime: `${Math.max(Math.floor((now - this.#startedAt) / SECOND), 0)} seconds`,
      'clients/connected': clients.size,
      'clients/disconnected': disconnected,
      'clients/total': clients.size + disconnected,
      'clients/maximum': this.#mostClients,
      'messages/received': traffic.packetsIn,
      'messages/sent': traffic.packetsOut,
      'publish/messages/received': dispatcher.messages.in,
      'publish/messages/sent': dispatcher.messages.out,
      'publish/messages/dropped': DROPPED.reduce((sum, reason) => sum + (runtime.drops.counts.get(reason) ?? 0), 0),
      'bytes/received': traffic.bytesIn,
      'bytes/sent': traffic.bytesOut,
      'subscriptions/count': subscriptions,
      'retained messages/count': dispatcher.retained.index.total.messages,
      ...loads,
    }
  }

  /** Packets a minute, as exponential moving averages. */
  #load(way: string, packets: number, elapsed: number): Record<string, string> {
    const rate = (packets * MINUTE) / elapsed
    return Object.fromEntries(
      LOAD_MINUTES.map((minutes) => {
        const name = `load/messages/${way}/${minutes}min`
        const load = rate + Math.exp(-elapsed / (minutes * MINUTE)) * ((this.#loads.get(name) ?? 0) - rate)
        this.#loads.set(name, load)
        return [name, load.toFixed(2)]
      }),
    )
  }
}
