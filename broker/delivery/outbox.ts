import { Fifo } from '../../common/fifo.js'
import { SmallMap } from '../../common/small-map.js'
import { shorten } from '../../common/text.js'
import type { QoS, Tracker } from '../port.js'
import type { DeliveryOptions, Recipient } from '../sessions/session.js'
import type { QueueEntry } from '../sessions/session-keys.js'
import { DUP_FLAG, PUBACK, PUBREC, RETAIN_FLAG } from '../wire/packets.js'
import type { Verdict } from '../wire/reason-codes.js'
import { detach, type Envelope, hasExpired, secondsLeft } from './envelope.js'
import { type DeliveryParts, InFlight, type Receiving } from './in-flight.js'
import { type Item, SOURCE_WEIGHT, type Source, weightOf } from './items.js'

const MAX_IN_FLIGHT = 1000
// Shares of the limit on unsent bytes. What a group's member holds goes to another at once, and must fit there.
const MOST_KEPT = 1 / 4
const BEHIND_FROM = 1 / 8
const DISCARDS = {
  message_expired: 'its Message Expiry Interval has passed',
  forward_refused: "a plugin's authorizeForward refused it",
  too_large_for_client: "it is over the client's Maximum Packet Size",
}

/** The client's session. */
export interface OutboxOwner extends Receiving {
  readonly isConfined: boolean
  onOverflow(): void
}

/** All that one client is sent, in one line: nothing overtakes, and nobody else waits for it. */
export class Outbox implements Recipient {
  readonly #parts: DeliveryParts
  readonly #owner: OutboxOwner
  readonly #line = new Fifo<Item | Source>()
  readonly #inFlight: InFlight
  readonly #maxInFlight: number
  #sources = 0
  /** The live messages behind a source: stored ones by their key, and the last retained one of each topic. */
  #behind: { keys: Set<string>; retained: Map<string, Item> } | undefined
  #reading: { pages: AsyncIterator<Item[]>; page: Fifo<Item>; isBusy: boolean } | undefined
  readonly #undelivered = new SmallMap<Tracker, true>()
  #waitingBytes = 0
  #skippedThrough = 0
  #isClosed = false

  constructor(parts: DeliveryParts, owner: OutboxOwner, receiveMaximum = MAX_IN_FLIGHT) {
    this.#parts = parts
    this.#owner = owner
    this.#inFlight = new InFlight(parts, owner, this)
    this.#maxInFlight = Math.min(receiveMaximum, MAX_IN_FLIGHT) // [MQTT-3.3.4-9]
    owner.writer.source = this
  }

  get depth(): { queued: number; inFlight: number } {
    const { flights } = this.#inFlight
    const stored = (this.#owner.session.queue?.length ?? 0) - [...flights.values()].filter(({ entry }) => entry).length
    // What waits in line for a persistent session is mostly in its stored queue too.
    return { queued: Math.max(stored, this.#line.length - this.#sources), inFlight: flights.size }
  }

  get isBehind(): boolean {
    return this.#waitingBytes > this.#parts.runtime.limits.maxUnsentBytes * BEHIND_FROM
  }

  send(envelope: Envelope, qos: QoS, entry: QueueEntry | undefined, target: DeliveryOptions | undefined): void {
    const isRetained = entry ? entry.retain : envelope.retain && target?.retainAsPublished // [MQTT-3.3.1-12]
    const item = { envelope, qos, flags: isRetained ? RETAIN_FLAG : 0, entry, target }
    if (this.#line.length === 0 && this.#hasRoom(qos, entry)) this.#write(item, envelope)
    else this.push(item)
  }

  /** Puts a message in line. */
  push(item: Item): void {
    const { entry, tracker } = item
    const envelope = item.envelope as Envelope
    if (this.#isClosed) {
      tracker?.onLost()
      return
    }
    if (tracker) this.#undelivered.set(tracker, true)
    if (this.#line.length === 0 && this.#hasRoom(item.qos, entry)) {
      this.#sendWaiting(item)
      this.checkUnsent()
      return
    }
    detach(envelope)
    if (entry) this.#behind?.keys.add(entry.key)
    if (envelope.retain && !item.isDirect) this.#behind?.retained.set(envelope.topic, item)
    this.#line.push(item)
    this.#waitingBytes += weightOf(envelope)
    this.checkUnsent()
  }

  add(source: Source): void {
    this.#sources++
    this.#behind ??= { keys: new Set(), retained: new Map() }
    this.#waitingBytes += SOURCE_WEIGHT
    this.#line.push(source)
    this.advance()
  }

  checkUnsent(): void {
    const owner = this.#owner
    if (this.#waitingBytes + owner.writer.unsent > this.#parts.runtime.limits.maxUnsentBytes) owner.onOverflow()
  }

  acknowledged(type: number, packetId: number, verdict: Verdict | undefined): void {
    this.#inFlight.acknowledged(type, packetId, verdict, this.#sources > 0)
  }

  /** The keys of stored messages that have been sent and not yet acknowledged. */
  keysInFlight(): Set<string | undefined> {
    return new Set(Array.from(this.#inFlight.flights.values(), ({ entry }) => entry?.key))
  }

  /** Has stored messages up to this sequence number passed over, and returns the keys of those for which it is too late. */
  skipStoredThrough(sequence: number): Set<string | undefined> {
    this.#skippedThrough = sequence
    return this.keysInFlight()
  }

  /**
   * A source that is in line would find the messages of a gap in the queue, and send them ahead of the earlier ones that
   * wait behind it. So those are left to the queue too, and the ones at QoS 0 between them become part of the gap.
   */
  leaveToQueue(): void {
    if (!this.#behind) return
    let isBehind = false
    for (let count = this.#line.length; count > 0; count--) {
      const next = this.#line.shift() as Item | Source
      isBehind ||= 'open' in next
      if ('open' in next || !isBehind || next.tracker || (next.isDirect && !next.entry)) {
        this.#line.push(next)
        continue
      }
      this.#waitingBytes -= weightOf(next.envelope as Envelope)
      // One that the queue has still stands in for its topic's retained message.
      if (next.entry) this.#behind.keys.delete(next.entry.key)
      else this.#forget(next)
    }
  }

  /** Whether a stored message waits behind the source that is being read. */
  hasInLine({ key }: QueueEntry): boolean {
    return this.#behind?.keys.has(key) === true
  }

  hasRetainedInLine(topic: string): boolean {
    return this.#behind?.retained.has(topic) === true
  }

  close(): void {
    const { dispatcher } = this.#parts
    this.#isClosed = true
    for (const tracker of this.#undelivered.keys()) tracker.onLost()
    this.#undelivered.clear()
    // What a group gave this client, and no queue keeps, goes to another member. Not so at QoS 2, once sent [MQTT-4.8.2-5].
    for (const { envelope, group, qos } of this.#inFlight.flights.values()) {
      if (envelope && group && qos === 1) dispatcher.handOver(envelope, group)
    }
    for (let next = this.#line.shift(); next; next = this.#line.shift()) {
      if ('open' in next || next.entry || !next.envelope || !next.target?.group) continue
      dispatcher.handOver(next.envelope, next.target.group)
    }
  }

  onTracked(tracker: Tracker, refusal: string | undefined): void {
    if (refusal) this.#refuse(tracker, 'rejected', `The device refused it with ${refusal}`)
    else this.#delivered(tracker)
  }

  #delivered(tracker: Tracker): void {
    if (this.#undelivered.delete(tracker)) tracker.onDelivered()
  }

  #refuse(tracker: Tracker | undefined, code: 'rejected' | 'too_large', cause: string): void {
    if (tracker && this.#undelivered.delete(tracker)) tracker.onRefused(code, cause)
  }

  #hasRoom(qos: QoS, entry: QueueEntry | undefined): boolean {
    if (qos > 0) {
      const { flights, keptBytes } = this.#inFlight
      if (flights.size >= this.#maxInFlight || (entry && flights.has(entry.packetId))) return false
      if (keptBytes > 0 && keptBytes > this.#parts.runtime.limits.maxUnsentBytes * MOST_KEPT) return false
    }
    return !this.#owner.writer.isCongested
  }

  #write(item: Item, envelope: Envelope): void {
    const obstacle = this.#tryWrite(item, envelope)
    if (obstacle) this.#discard(item, obstacle)
  }

  #tryWrite(item: Item, original: Envelope): keyof typeof DISCARDS | undefined {
    const { runtime, dispatcher } = this.#parts
    const { session, writer } = this.#owner
    const { watchers } = dispatcher
    const { flights } = this.#inFlight
    const { qos, flags, entry, target, tracker } = item
    const now = original.expiresAt === undefined ? 0 : runtime.clock.now()
    if (hasExpired(original, now) && !item.isRepeat) return 'message_expired' // [MQTT-3.3.2-5]
    const envelope =
      watchers.checksForward && !this.#owner.isConfined
        ? watchers.authorizeForward(this.#owner.aedesClient, original, qos, (flags & RETAIN_FLAG) !== 0)
        : original
    if (!envelope) return 'forward_refused'

    let packetId = qos > 0 && entry ? entry.packetId : 0
    if (qos > 0) while (packetId === 0 || flights.has(packetId)) packetId = session.nextPacketId()
    const own =
      now > 0 || target?.identifiers
        ? { messageExpiryInterval: secondsLeft(original, now), subscriptionIdentifier: target?.identifiers }
        : undefined
    if (!writer.message(flags | (qos << 1), packetId, envelope, own)) return 'too_large_for_client'
    dispatcher.messages.out++
    if (qos === 0 && tracker) writer.whenWritten(() => this.#delivered(tracker))
    if (qos === 0 && entry) session.queue?.remove(entry)
    if (qos === 0) return undefined

    const group = entry ? undefined : target?.group
    const kept = group || (watchers.hearsAcknowledged && !this.#owner.isConfined) ? original : undefined
    this.#inFlight.add(packetId, { qos, awaits: qos === 1 ? PUBACK : PUBREC, entry, tracker, envelope: kept, group })
    if (entry) session.noteWritten(entry)
    return undefined
  }

  /** It counts as sent [MQTT-3.1.2-25]. */
  #discard({ envelope, qos, flags, entry, tracker }: Item, reason: keyof typeof DISCARDS): void {
    const { runtime } = this.#parts
    const { session } = this.#owner
    const fields = { clientId: shorten(session.record.clientId), topic: shorten(envelope?.topic ?? '') }
    runtime.drops.record(reason, fields, `Dropped a message: ${DISCARDS[reason]}`)
    // The client may have it from before a crash, and would then take the next message with its id for a repeat.
    if (entry && qos === 2 && flags & DUP_FLAG) this.#inFlight.release(entry.packetId, entry)
    else if (entry) session.queue?.remove(entry)
    const code = reason === 'forward_refused' ? 'rejected' : 'too_large'
    if (reason === 'message_expired') this.#lose(tracker)
    else this.#refuse(tracker, code, `It was not sent: ${DISCARDS[reason]}`)
  }

  #lose(tracker: Tracker | undefined): void {
    if (tracker && this.#undelivered.delete(tracker)) tracker.onLost()
  }

  /** Sends what there is room for. */
  advance(): void {
    for (let next = this.#line.peek(); next && !this.#isClosed; next = this.#line.peek()) {
      if ('open' in next) {
        this.#advanceSource(next)
        return
      }
      if (!this.#hasRoom(next.qos, next.entry)) return
      this.#waitingBytes -= weightOf(next.envelope as Envelope)
      this.#line.shift()
      if (this.#behind) this.#forget(next)
      this.#sendWaiting(next)
    }
  }

  #forget(item: Item): void {
    const { topic } = item.envelope as Envelope
    if (item.entry) this.#behind?.keys.delete(item.entry.key)
    if (this.#behind?.retained.get(topic) === item) this.#behind.retained.delete(topic)
  }

  /** Rights are checked again here, since they may have changed while the message waited. */
  #sendWaiting(item: Item): void {
    const { envelope, entry, tracker, isDirect } = item
    const { rights, queue } = this.#owner.session
    if (entry && entry.sequence <= this.#skippedThrough) return
    if (!envelope) this.#inFlight.release((entry as QueueEntry).packetId, entry)
    else if (tracker && !tracker.isWanted()) this.#undelivered.delete(tracker)
    else if (isDirect || rights.mayReceive(envelope.topic)) this.#write(item, envelope)
    else if (entry) queue?.remove(entry)
    else this.#lose(tracker)
  }

  #advanceSource(source: Source): void {
    this.#reading ??= { pages: source.open(), page: new Fifo(), isBusy: false }
    const reading = this.#reading
    for (let item = reading.page.peek(); item; item = reading.page.peek()) {
      // A PUBREL does not count against Receive Maximum [MQTT-3.3.4-10].
      if (this.#isClosed || !this.#hasRoom(item.envelope ? item.qos : 0, item.entry)) return
      reading.page.shift()
      this.#sendWaiting(item)
    }
    if (reading.isBusy) return
    reading.isBusy = true
    reading.pages.next().then(
      ({ done, value }) => {
        if (done) return this.#endSource()
        for (const item of value) reading.page.push(item)
        reading.isBusy = false
        // The embedded store answers without leaving this turn of the event loop, which others need too.
        setImmediate(() => this.advance())
      },
      (error) => {
        source.onFailure(error)
        this.#endSource()
      },
    )
  }

  #endSource(): void {
    this.#reading = undefined
    if (--this.#sources === 0) this.#behind = undefined
    this.#waitingBytes -= SOURCE_WEIGHT
    this.#line.shift()
    this.advance()
  }
}
