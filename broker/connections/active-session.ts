import { isRefusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import { isShared, matches } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { envelopeOf, lower, packEnvelope } from '../delivery/envelope.js'
import { Inbox, type InboxOwner } from '../delivery/inbox.js'
import { Outbox, type OutboxOwner } from '../delivery/outbox.js'
import { backlogSource, pauseSource, retainedSource, type SourceParts } from '../delivery/sources.js'
import type { Target } from '../delivery/target.js'
import type { ConnectionInfo, Message, Peer, Principal, Tracker } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { OwedRetained } from '../sessions/session-keys.js'
import type { QueuePart } from '../sessions/session-queue.js'
import type { SubscriptionRequest } from '../wire/client-packets.js'
import type { FrameReader } from '../wire/frame-reader.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import { malformed, ProtocolError, PUBLISH, RETAIN_FLAG } from '../wire/packets.js'
import { Reason } from '../wire/reason-codes.js'
import type { ConnectedClient } from './connected-clients.js'
import { handleControlPacket, type Line } from './control-packets.js'
import { Subscriber, type SubscriberOwner, type SubscriberParts } from './subscriber.js'
import { mayPublish } from './wills.js'

export interface ActiveSessionParts extends SubscriberParts {
  listening: Signal<[Peer]>
}

/**
 * What a client does between its CONNACK and its end: messages both ways, and subscriptions. A fleet has thousands of
 * these, so its helpers are given the broker's parts and this object, and no closures or settings of their own.
 */
export class ActiveSession implements Peer, InboxOwner, OutboxOwner, SubscriberOwner {
  readonly sequence: number
  readonly session: Session
  readonly writer: PacketWriter
  readonly client: ConnectedClient
  readonly line: Line
  readonly inbox: Inbox
  readonly outbox: Outbox
  readonly subscriber: Subscriber
  readonly isConfined: boolean
  hasSaidGoodbye = false
  readonly #parts: ActiveSessionParts
  /** The readings of retained messages that an outage has interrupted. */
  #stalled: Set<OwedRetained> | undefined
  /** The session's filters that this connection has not subscribed to itself. */
  readonly #inherited: Set<string> | undefined

  constructor(parts: ActiveSessionParts, client: ConnectedClient, line: Line, receiveMaximum: number | undefined) {
    const { session, admission, unreleasedIds } = client
    this.#parts = parts
    this.client = client
    this.session = session
    this.line = line
    this.writer = line.writer
    this.isConfined = admission.isConfined === true
    this.#inherited = session.subscriptions.size > 0 ? new Set(session.subscriptions.keys()) : undefined
    this.sequence = parts.dispatcher.sequence.next()
    this.inbox = new Inbox(parts, this, unreleasedIds)
    this.outbox = new Outbox(parts, this, receiveMaximum)
    this.subscriber = new Subscriber(parts, this)
  }

  get info(): ConnectionInfo {
    return this.client.info
  }

  get principal(): Principal {
    return this.info.principal
  }

  get clientId(): string {
    return this.info.clientId
  }

  get peer(): Peer {
    return this
  }

  get aedesClient(): object {
    return this.line.adapter.client
  }

  get sessionId(): string {
    return this.session.record.id
  }

  start(): void {
    this.session.recipient = this.outbox
    this.client.peer = this
    if (this.client.isResumed) this.#sendStored([...this.session.owedRetained.values()])
    this.#parts.listening.emit(this)
  }

  stop(): void {
    this.session.recipient = undefined
    this.client.peer = undefined
    this.outbox.close()
    this.subscriber.stop()
  }

  /** Takes the reader's packet. The next one must wait for the promise, if one is returned. */
  handle(reader: FrameReader): Promise<void> | undefined {
    if (this.writer.version === 5 && reader.isPadded) throw malformed('its packet length is malformed') // [MQTT-1.5.5-1]
    return reader.header >> 4 === PUBLISH ? void this.inbox.publish(reader) : handleControlPacket(this, reader)
  }

  mayPublish(topic: string): boolean {
    return mayPublish(this.session.rights, this.info, topic)
  }

  waitFor(work: Promise<void>): void {
    this.inbox.waitFor(work)
  }

  onInboxProgress(): void {
    this.line.proceed()
  }

  onInboxFailure(error: unknown, isOwed: boolean): void {
    const { clientId } = this
    if (isOwed || !isRefusal(error, 'store_unavailable')) this.line.fail(error)
    else
      this.#parts.runtime.drops.record(error.code, { clientId }, `Could not act on a QoS 0 message. ${error.message}`)
  }

  onOverflow(): void {
    const { maxUnsentBytes } = this.#parts.runtime.limits
    const message = `it reads too slowly: over ${maxUnsentBytes} bytes wait for it (SIGNALBOX_MAX_UNSENT_BYTES)`
    this.line.fail(new ProtocolError(message, Reason.quotaExceeded, 'slow_reader'))
  }

  filters(): string[] {
    return [...this.session.subscriptions.keys()].filter((filter) => !isShared(filter))
  }

  /** A shared subscription does not count, since another member may get the message. */
  listensTo(topic: string): 'subscribed' | 'inherited' | undefined {
    if (!this.#targetFor(topic)) return undefined
    if (!this.#inherited?.size) return 'subscribed'
    const filters = [...this.session.subscriptions.keys()]
    return filters.some((filter) => !this.#inherited?.has(filter) && matches(filter, topic))
      ? 'subscribed'
      : 'inherited'
  }

  send(message: Message, tracker: Tracker): void {
    const target = this.#targetFor(message.topic)
    if (!target) {
      tracker.onLost()
      return
    }
    const envelope = envelopeOf(message, this.#parts.runtime.clock.now())
    const rechecking = tracker.recheck?.()
    if (rechecking) this.outbox.add(pauseSource(rechecking))
    this.outbox.push({ envelope, qos: lower(lower(target.qos, message.qos), 1), flags: 0, target, tracker })
  }

  reply(message: Message, tracker: Tracker): void {
    if (this.#targetFor(message.topic)) {
      this.send(message, tracker)
      return
    }
    const envelope = envelopeOf(message, this.#parts.runtime.clock.now())
    this.outbox.push({ envelope, qos: 0, flags: 0, isDirect: true, tracker })
  }

  /** A plugin's message for this client alone. Above QoS 0 it enters a persistent session's queue. */
  async sendDirect(message: Message): Promise<void> {
    const { runtime, dispatcher } = this.#parts
    const { qos, retain = false } = message
    const envelope = envelopeOf(message, runtime.clock.now())
    const change = new Change()
    const isQueued = qos > 0 && this.session.queue !== undefined
    const queued = {
      packed: packEnvelope(envelope),
      sequence: dispatcher.sequence.next(),
      expiresAt: envelope.expiresAt,
    }
    const entry = isQueued ? this.session.enqueue(change, queued, { qos, retain, isDirect: true }) : undefined
    if (isQueued && !entry) throw new Error("There is no room in the session's queue")
    const item = { envelope, qos, flags: retain ? RETAIN_FLAG : 0, entry, isDirect: true }
    // Through the store even with nothing to write, which keeps the order.
    await runtime.store.commit(change.afterCommit(() => this.outbox.push(item)))
  }

  /** Drops the stored messages that have not been sent on this connection. */
  async emptyQueue(): Promise<void> {
    const { queue } = this.session
    const through = this.#parts.dispatcher.sequence.next()
    const inFlight = this.outbox.skipStoredThrough(through)
    for await (const page of queue?.pages() ?? []) {
      for (const { entry } of page) if (entry.sequence < through && !inFlight.has(entry.key)) queue?.remove(entry)
    }
    await this.#settled()
  }

  /** The queue may hold messages that never got in line: an outage stopped its reading, or this node missed them. */
  catchUp(mayHaveGap = false): void {
    if (mayHaveGap && this.session.queue) this.outbox.leaveToQueue()
    const stalled = [...this.session.owedRetained.values()].filter((owed) => this.#stalled?.has(owed))
    this.#stalled = undefined
    this.#sendStored(stalled)
  }

  /** `retainHandling` is 0 here if the subscription is owed retained messages. */
  onSubscribed(granted: SubscriptionRequest[]): void {
    const { retained, sequence } = this.#parts.dispatcher
    for (const request of granted) {
      this.#inherited?.delete(request.filter)
      if (request.retainHandling !== 0 || retained.surelyHasNone(request.filter)) continue
      const { retainHandling, ...subscription } = request
      const owed = { ...subscription, sequence: sequence.next() }
      this.session.owedRetained.set(owed.filter, owed)
      this.#sendRetained(owed)
    }
    this.#parts.listening.emit(this)
  }

  async #settled(): Promise<void> {
    const { store, nodes } = this.#parts.runtime
    await store.settled()
    await nodes.appliedHere()
  }

  #targetFor(topic: string): Target | undefined {
    return this.#parts.dispatcher.routes.of(topic).targets.find(({ session }) => session === this.session)
  }

  #sourceParts(onFailure: (error: unknown) => void): SourceParts {
    const { session, outbox } = this
    return { settled: () => this.#settled(), runtime: this.#parts.runtime, session, outbox, onFailure }
  }

  /** The queue, with the rest of each subscription's retained messages where that was made. */
  #sendStored(interrupted: OwedRetained[]): void {
    let after: number | undefined
    for (const owed of interrupted.sort((a, b) => a.sequence - b.sequence)) {
      this.#sendBacklog({ after, through: owed.sequence })
      this.#sendRetained(owed, this.sequence)
      after = owed.sequence
    }
    this.#sendBacklog({ after })
  }

  #sendBacklog(part: QueuePart): void {
    const { queue } = this.session
    const parts = this.#sourceParts((error) => this.line.fail(error))
    if (queue) this.outbox.add(backlogSource(parts, queue, this.#parts.dispatcher.routes, part))
  }

  #sendRetained(owed: OwedRetained, connectedAt?: number): void {
    const parts = this.#sourceParts(() => {
      this.#stalled ??= new Set()
      this.#stalled.add(owed)
    })
    this.outbox.add(retainedSource(parts, this.#parts.dispatcher.retained, owed, connectedAt))
  }
}
