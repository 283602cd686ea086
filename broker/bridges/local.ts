import type { Socket } from 'node:net'
import { type Duplex, duplexPair } from 'node:stream'
import mqttPacket from 'mqtt-packet'
import { MINUTE } from '../../common/clock.js'
import { quote } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import { keyPart } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Origin } from '../connections/connection.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { lower, packEnvelope, unpackEnvelope } from '../delivery/envelope.js'
import { bridgePrincipal, type Principal, type QoS } from '../port.js'
import type { Session } from '../sessions/session.js'
import { contentsOf, subscriptionsOf } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'
import { putSubscription, type Subscriptions } from '../sessions/subscriptions.js'
import type { Subscription } from '../wire/client-packets.js'
import { Fields } from '../wire/fields.js'
import { CONNACK, DISCONNECT } from '../wire/packets.js'
import type { Bridge } from './bridge.js'
import { Line } from './line.js'
import { TopicMap } from './topic-map.js'

export interface LocalParts {
  runtime: Runtime
  dispatcher: Dispatcher
  sessions: Sessions
  subscriptions: Subscriptions
  /** Hands the broker a connection, and resolves once that has gone. */
  connect(stream: Duplex, origin: Origin): Promise<void>
}

/** What a bridge knows of its session at the other broker. It is stored with the session here, and ends with it. */
export interface LinkState {
  /** The address, client id and protocol version that this is about. */
  remote: string
  /** The filters that have been granted there, with their QoS. */
  inward: [string, QoS][]
  /** The filters whose retained messages have been sent there. */
  outward: string[]
}

/** The session's id is the bridge's uid. */
export function clientIdOf(uid: string): string {
  return `bridge:${uid}`
}

export function stateKey(sessionId: string): string {
  return `${contentsOf(sessionId)}link`
}

/** Set by a restore, whose retained messages may be older than those at the other broker, until the bridge is changed. */
export function holdKey(sessionId: string): string {
  return `${contentsOf(sessionId)}hold`
}

export function echoesOf(sessionId: string): string {
  return `${contentsOf(sessionId)}e/`
}

/** A bridge's persistent session at this broker, whose queue holds the outgoing messages. */
export class LocalSession {
  readonly clientId: string
  readonly #parts: LocalParts
  readonly #bridge: Bridge
  readonly #principal: Principal

  constructor(parts: LocalParts, bridge: Bridge) {
    this.#parts = parts
    this.#bridge = bridge
    this.clientId = clientIdOf(bridge.uid)
    this.#principal = bridgePrincipal(bridge.name)
  }

  get session(): Session | undefined {
    return this.#parts.sessions.stored(this.clientId)
  }

  /** Stores the session along with its bridge, so that every node queues for it from that commit on. */
  stage(change: Change): void {
    const { sessions } = this.#parts
    const { clientId, session } = this
    const id = this.#bridge.uid
    const wanted = this.#subscriptions()
    if (!session) {
      sessions.stageIdle(change, { id, clientId, principal: this.#principal, sentThrough: 0 }, wanted)
      return
    }
    for (const filter of session.subscriptions.keys()) change.remove(subscriptionsOf(id) + keyPart(filter))
    for (const subscription of wanted) putSubscription(change, id, subscription)
    session
      .announce(change, { unsubscribed: [...session.subscriptions.keys()], subscribed: wanted })
      .remove(holdKey(id))
  }

  /** Puts changed topics into effect in memory. */
  followTopics(): void {
    const { subscriptions } = this.#parts
    const { session } = this
    if (!session) return
    subscriptions.forgetAll(session)
    for (const subscription of this.#subscriptions()) subscriptions.add(session, subscription)
  }

  /** Queues the retained messages of some filters, but for topics on which one is waiting already. */
  async queueRetained(filters: [string, QoS][]): Promise<void> {
    const { runtime, dispatcher } = this.#parts
    const { session } = this
    if (filters.length === 0 || !session?.queue || (await runtime.store.get(holdKey(this.#bridge.uid)))) return
    // Taken first, so that whatever is published during the reading comes after them.
    const sequence = dispatcher.sequence.next()
    const waiting = new Set<string>()
    for await (const page of session.queue.pages()) {
      for (const { entry, packed } of page)
        if (entry.retain && packed.length > 0) waiting.add(unpackEnvelope(packed, entry.qos).topic)
    }
    for (const [filter, filterQos] of filters) {
      let from: string | undefined
      do {
        const { envelopes, later, next } = await dispatcher.retained.matching(filter, from, sequence)
        // Above QoS 0, those that have come meanwhile have entered the queue by themselves.
        for (const { envelope } of later) if (lower(envelope.qos, filterQos) === 0) envelopes.push(envelope)
        const change = new Change()
        for (const envelope of envelopes) {
          if (waiting.has(envelope.topic) || envelope.isLocal) continue
          waiting.add(envelope.topic)
          const queued = { packed: packEnvelope(envelope), sequence, expiresAt: envelope.expiresAt }
          session.enqueue(change, queued, { qos: lower(envelope.qos, filterQos) || 1, retain: true })
        }
        await runtime.store.commit(change)
        from = next
      } while (from)
    }
  }

  /** Connects to the session as any client would, over a stream in this process. */
  open(receiveMaximum: number): { line: Line; ready: Promise<void>; close(): Promise<void> } {
    const [near, far] = duplexPair()
    const line = new Line(near, 5, 'This server closed the connection of the bridge')
    line.intercept = ({ type, body }) => {
      if (type !== DISCONNECT) return false
      throw new Error(`This server closed the connection of the bridge: ${reasonIn(body, 1)}`)
    }
    far.once('close', () => near.destroy())
    const admission = { principal: this.#principal, isValid: () => true }
    const gone = this.#parts.connect(far, { socket: far as Socket, address: '127.0.0.1', admission })
    const properties = { sessionExpiryInterval: 0xffff_ffff, receiveMaximum }
    const login = { protocolVersion: 5, clientId: this.clientId, clean: false, keepalive: 0, properties } as const
    line.send(mqttPacket.generate({ cmd: 'connect', ...login }))
    const close = async (): Promise<void> => {
      line.fail(new Error('The bridge was stopped'))
      line.send(Buffer.from([DISCONNECT << 4, 0]))
      near.resume().end()
      await gone
      far.destroy()
    }
    return { line, ready: this.#admitted(line), close }
  }

  async #admitted(line: Line): Promise<void> {
    const connack = await line.expect(({ type }) => type === CONNACK, MINUTE)
    if (connack?.body[1] !== 0)
      throw new Error(`This server did not let the bridge in: ${connack ? reasonIn(connack.body, 2) : 'it is busy'}`)
    const lost = this.#subscriptions().find(({ filter }) => !this.session?.subscriptions.has(filter))
    if (!lost) return
    const change = new Change()
    this.stage(change)
    this.followTopics()
    await this.#parts.runtime.store.commit(change)
    throw new Error(`A plugin's authorizeSubscribe refused the bridge its filter ${quote(lost.filter)}`)
  }

  #subscriptions(): Subscription[] {
    const { filters } = new TopicMap(this.#bridge.topics, 'out')
    return Array.from(filters, ([filter, qos]) => ({ filter, qos, noLocal: true, retainAsPublished: true }))
  }
}

/** This broker's refusals have a Reason String as their only property. */
function reasonIn(body: Buffer, propertiesAt: number): string {
  const fields = new Fields(body, propertiesAt)
  if (fields.isAtEnd || fields.varint() === 0) return `code 0x${body[propertiesAt - 1]?.toString(16)}`
  fields.byte()
  return fields.string()
}
