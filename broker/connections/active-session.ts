import { isRefusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import { matches } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { envelopeOf, lower } from '../delivery/envelope.js'
import { Inbox } from '../delivery/inbox.js'
import { Outbox } from '../delivery/outbox.js'
import { backlogSource, retainedSource } from '../delivery/sources.js'
import type { ConnectionInfo, Gate, Message, Peer, QoS, Tracker } from '../port.js'
import { type OwedRetained, weightOfFilter } from '../sessions/session.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Subscription } from '../wire/control-checks.js'
import type { FrameWriter } from '../wire/frame-writer.js'
import { ProtocolError } from '../wire/packets.js'
import type { ConnectedClient } from './connected-clients.js'

export interface ActiveSessionParts {
  runtime: Runtime
  gate: Gate
  dispatcher: Dispatcher
  sessions: Sessions
  subscribed: Signal<[Change, ConnectionInfo, string[]]>
  unsubscribed: Signal<[Change, ConnectionInfo, string[]]>
  listening: Signal<[Peer]>
}

interface Line {
  writer: FrameWriter
  proceed(): void
  fail(error: unknown): void
}

/** What a client does between its CONNACK and its end: messages both ways, and subscriptions. */
export class ActiveSession implements Peer {
  readonly info: ConnectionInfo
  readonly inbox: Inbox
  readonly outbox: Outbox
  readonly #parts: ActiveSessionParts
  readonly #client: ConnectedClient
  readonly #line: Line
  /** Filters whose retained messages could not be read during an outage. */
  #stalled: Set<string> | undefined
  /** The session's filters that this connection has not subscribed to itself. */
  readonly #inherited: Set<string> | undefined
  /** The filters of the SUBSCRIBE under way, which are stored before they take effect. */
  #granting: string[] = []
  #grantingWeight = 0

  constructor(parts: ActiveSessionParts, client: ConnectedClient, line: Line) {
    const { runtime, gate, dispatcher } = parts
    const { store, limits, drops } = runtime
    const { session, info, unreleasedIds } = client
    const { writer } = line
    this.info = info
    this.#inherited = session.subscriptions.size > 0 ? new Set(session.subscriptions.keys()) : undefined
    this.#parts = parts
    this.#client = client
    this.#line = line
    const onFailure = (error: unknown, isOwed: boolean): void => {
      if (isOwed || !isRefusal(error, 'store_unavailable')) line.fail(error)
      else drops.record(error.code, { clientId: info.clientId }, `Could not act on a QoS 0 message. ${error.message}`)
    }
    const onOverflow = (): void => {
      const message = `it reads too slowly: over ${limits.maxUnsentBytes} bytes wait for it (SIGNALBOX_MAX_UNSENT_BYTES)`
      line.fail(new ProtocolError(message, 'slow_reader'))
    }
    this.inbox = new Inbox({
      store,
      dispatcher,
      gate,
      session,
      writer,
      unreleasedIds,
      onProgress: line.proceed,
      onFailure,
    })
    this.outbox = new Outbox({
      messages: dispatcher.messages,
      session,
      writer,
      maxUnsentBytes: limits.maxUnsentBytes,
      onOverflow,
    })
  }

  start(): void {
    this.#client.session.recipient = this.outbox
    this.#client.peer = this
    if (this.#client.isResumed) this.#sendBacklog()
    for (const owed of this.#client.session.owedRetained.values()) this.#sendRetained(owed)
    this.#parts.listening.emit(this)
  }

  stop(): void {
    this.#client.session.recipient = undefined
    this.#client.peer = undefined
    this.outbox.close()
    this.#parts.sessions.unstoreSubscriptions(this.#client.session, this.#granting)
  }

  listensTo(topic: string): 'subscribed' | 'inherited' | undefined {
    if (this.#qosFor(topic) === undefined) return undefined
    if (!this.#inherited?.size) return 'subscribed'
    const filters = [...this.#client.session.subscriptions.keys()]
    return filters.some((filter) => !this.#inherited?.has(filter) && matches(filter, topic))
      ? 'subscribed'
      : 'inherited'
  }

  send(message: Message, tracker: Tracker): void {
    const qos = this.#qosFor(message.topic)
    if (qos === undefined) tracker.onLost()
    else this.outbox.sendTracked(envelopeOf(message), lower(qos, message.qos), tracker)
  }

  /** After an outage the queue may hold messages whose commit was reported as failed. */
  catchUp(): void {
    this.#sendBacklog()
    for (const filter of this.#stalled ?? []) {
      const owed = this.#client.session.owedRetained.get(filter)
      if (owed) this.#sendRetained(owed)
    }
    this.#stalled = undefined
  }

  async grant(subscription: Subscription): Promise<boolean> {
    const { runtime, gate, sessions } = this.#parts
    const { session, info } = this.#client
    const { filter } = subscription
    if (!session.rights.maySubscribe(filter)) {
      gate.refused(info.principal, 'subscribe', filter)
      return false
    }
    const weight = session.subscriptions.has(filter) ? 0 : weightOfFilter(filter)
    if (weight > 0 && session.subscriptionsWeight + this.#grantingWeight + weight > runtime.limits.maxSubscriptions) {
      const message = 'Refused a subscription: the session has too many (SIGNALBOX_MAX_SUBSCRIPTIONS)'
      runtime.drops.record('too_many_subscriptions', { clientId: info.clientId }, message)
      return false
    }
    this.#granting.push(filter)
    this.#grantingWeight += weight
    await sessions.storeSubscription(session, subscription)
    return true
  }

  /** Puts granted subscriptions into effect, straight after their SUBACK. */
  subscribe(granted: Subscription[]): void {
    const { runtime, sessions, subscribed } = this.#parts
    const { session, info } = this.#client
    this.#granting = []
    this.#grantingWeight = 0
    if (granted.length === 0) return
    for (const subscription of granted) {
      const owed = { ...subscription }
      sessions.subscribe(session, subscription)
      session.owedRetained.set(owed.filter, owed)
      this.#inherited?.delete(owed.filter)
      this.#stalled?.delete(owed.filter)
      this.#sendRetained(owed)
    }
    // Rights may have changed while the subscriptions were being stored.
    if (granted.some(({ filter }) => !session.rights.maySubscribe(filter))) sessions.applyRights(session)
    const change = new Change()
    subscribed.emit(change, info, filtersOf(granted))
    runtime.store.commit(change).catch(() => {})
    this.#parts.listening.emit(this)
  }

  async unsubscribe(subscriptions: Subscription[]): Promise<void> {
    const { runtime, sessions, unsubscribed } = this.#parts
    const { session, info } = this.#client
    const change = new Change()
    if (session.queue && runtime.store.outage) throw runtime.store.outage
    for (const { filter } of subscriptions) sessions.unsubscribe(change, session, filter)
    unsubscribed.emit(change, info, filtersOf(subscriptions))
    if (session.queue) await runtime.store.commitWhenAble(change)
    else await runtime.store.commit(change).catch(() => {})
    if (session.queue) await runtime.cluster?.sync()
  }

  readonly #settled = async (): Promise<void> => {
    const { store, cluster } = this.#parts.runtime
    await store.settled()
    await cluster?.sync()
  }

  #qosFor(topic: string): QoS | undefined {
    const { session } = this.#client
    return this.#parts.dispatcher.routes.of(topic).targets.find((target) => target.session === session)?.qos
  }

  #sendBacklog(): void {
    const { session } = this.#client
    const parts = {
      settled: this.#settled,
      store: this.#parts.runtime.store,
      session,
      outbox: this.outbox,
      onFailure: this.#line.fail,
    }
    if (session.queue) this.outbox.add(backlogSource(parts, session.queue))
  }

  #sendRetained(owed: OwedRetained): void {
    const { runtime, dispatcher } = this.#parts
    const onFailure = (): void => {
      this.#stalled ??= new Set()
      this.#stalled.add(owed.filter)
    }
    const parts = {
      settled: this.#settled,
      store: runtime.store,
      session: this.#client.session,
      outbox: this.outbox,
      onFailure,
    }
    this.outbox.add(retainedSource(parts, dispatcher.retained, owed, dispatcher.sequence.next()))
  }
}

function filtersOf(subscriptions: Subscription[]): string[] {
  return subscriptions.map(({ filter }) => filter)
}
