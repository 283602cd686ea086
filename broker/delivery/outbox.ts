import { Fifo } from '../../common/fifo.js'
import type { QoS, Tracker } from '../port.js'
import type { Recipient, Session } from '../sessions/session.js'
import type { QueueEntry } from '../sessions/session-keys.js'
import type { FrameWriter } from '../wire/frame-writer.js'
import { PUBACK, PUBCOMP, PUBREC, PUBREL } from '../wire/packets.js'
import { type Envelope, ownCopy } from './envelope.js'

const MAX_IN_FLIGHT = 1000
/** About what a waiting message costs in memory beside its bytes. */
const ITEM_OVERHEAD = 200
const SOURCE_OVERHEAD = 1000

export interface Item {
  /** Absent when only the PUBREL of a QoS 2 message remains to be sent. */
  envelope: Envelope | undefined
  qos: QoS
  flags: number
  entry?: QueueEntry | undefined
  tracker?: Tracker
}

/** Stored messages that take a place in the line, and are read only as fast as the client takes them. */
export interface Source {
  /** Called when its turn has come. */
  open(): AsyncIterator<Item[]>
  onFailure(error: unknown): void
}

interface Flight {
  awaits: number
  entry: QueueEntry | undefined
  tracker?: Tracker
}

interface Parts {
  session: Session
  writer: FrameWriter
  messages: { out: number }
  maxUnsentBytes: number
  onOverflow: () => void
}

const AWAITS_PUBACK: Flight = { awaits: PUBACK, entry: undefined }
const AWAITS_STORE = 0

/** All that one client is sent, in one line: nothing overtakes, and nobody else waits for it. */
export class Outbox implements Recipient {
  readonly #parts: Parts
  readonly #line = new Fifo<Item | Source>()
  readonly #inFlight = new Map<number, Flight>()
  #sources = 0
  /** The live messages behind a source: stored ones by their key, and the last retained one of each topic. */
  #behind: { keys: Set<string>; retained: Map<string, Item> } | undefined
  #reading: { pages: AsyncIterator<Item[]>; page: Fifo<Item>; isBusy: boolean } | undefined
  #undelivered: Set<Tracker> | undefined
  #waitingBytes = 0
  #isClosed = false

  constructor(parts: Parts) {
    this.#parts = parts
    parts.writer.onDrain = () => this.#advance()
  }

  send(envelope: Envelope, qos: QoS, entry?: QueueEntry): void {
    if (this.#line.length === 0 && this.#hasRoom(qos, entry)) {
      this.#write(envelope, qos, 0, entry)
      return
    }
    envelope.payload = ownCopy(envelope.payload)
    const item = { envelope, qos, flags: 0, entry }
    if (entry) this.#behind?.keys.add(entry.key)
    if (envelope.retain) this.#behind?.retained.set(envelope.topic, item)
    this.#line.push(item)
    this.#waitingBytes += weightOf(envelope)
    this.checkUnsent()
  }

  sendTracked(envelope: Envelope, qos: QoS, tracker: Tracker): void {
    if (this.#isClosed) {
      tracker.onLost()
      return
    }
    this.#undelivered ??= new Set()
    this.#undelivered.add(tracker)
    this.#line.push({ envelope, qos, flags: 0, tracker })
    this.#waitingBytes += weightOf(envelope)
    this.#advance()
  }

  add(source: Source): void {
    this.#sources++
    this.#behind ??= { keys: new Set(), retained: new Map() }
    this.#waitingBytes += SOURCE_OVERHEAD
    this.#line.push(source)
    this.#advance()
  }

  checkUnsent(): void {
    const { writer, maxUnsentBytes, onOverflow } = this.#parts
    if (this.#waitingBytes + writer.unsent > maxUnsentBytes) onOverflow()
  }

  /** Takes a PUBACK, PUBREC or PUBCOMP. One that fits nothing in flight changes nothing. */
  acknowledged(type: number, packetId: number): void {
    const flight = this.#inFlight.get(packetId)
    // An unknown id may belong to a message in the backlog, which would count twice if released before it is sent again.
    if (type === PUBREC && (flight ? flight.awaits === PUBCOMP : this.#sources === 0)) {
      this.#parts.writer.acknowledgment(PUBREL, packetId)
    }
    if (flight?.awaits !== type) return
    const { entry } = flight
    const { queue } = this.#parts.session
    if (type === PUBACK || (type === PUBCOMP && !entry)) {
      if (entry) queue?.remove(entry)
      if (flight.tracker) this.#delivered(flight.tracker)
      this.#land(packetId)
    } else if (!entry) {
      this.#release(packetId, entry)
    } else {
      // At QoS 2 each step is stored before the next, or a crash could repeat the message.
      flight.awaits = AWAITS_STORE
      if (type === PUBCOMP) queue?.remove(entry, () => this.#land(packetId))
      else queue?.markReceived(entry).then(() => this.#release(packetId, entry), ignore)
    }
  }

  /** The keys of stored messages that have been sent and not yet acknowledged. */
  keysInFlight(): Set<string | undefined> {
    return new Set(Array.from(this.#inFlight.values(), ({ entry }) => entry?.key))
  }

  /** Whether a stored message waits behind the source that is being read. */
  hasInLine({ key }: QueueEntry): boolean {
    return this.#behind?.keys.has(key) === true
  }

  hasRetainedInLine(topic: string): boolean {
    return this.#behind?.retained.has(topic) === true
  }

  close(): void {
    this.#isClosed = true
    for (const tracker of this.#undelivered ?? []) tracker.onLost()
    this.#undelivered = undefined
  }

  #delivered(tracker: Tracker): void {
    if (this.#undelivered?.delete(tracker)) tracker.onDelivered()
  }

  #land(packetId: number): void {
    this.#inFlight.delete(packetId)
    this.#advance()
  }

  #release(packetId: number, entry: QueueEntry | undefined): void {
    this.#inFlight.set(packetId, { awaits: PUBCOMP, entry })
    this.#parts.writer.acknowledgment(PUBREL, packetId)
  }

  #hasRoom(qos: QoS, entry: QueueEntry | undefined): boolean {
    if (qos > 0 && (this.#inFlight.size >= MAX_IN_FLIGHT || (entry && this.#inFlight.has(entry.packetId)))) return false
    return !this.#parts.writer.isCongested
  }

  #write({ topicBytes, payload }: Envelope, qos: QoS, flags: number, entry: QueueEntry | undefined): number {
    const { session, writer } = this.#parts
    let packetId = entry?.packetId ?? 0
    if (qos > 0) {
      while (packetId === 0 || this.#inFlight.has(packetId)) packetId = session.nextPacketId()
      this.#inFlight.set(packetId, qos === 1 && !entry ? AWAITS_PUBACK : { awaits: qos === 1 ? PUBACK : PUBREC, entry })
      if (entry && entry.sequence > session.record.sentThrough) session.record.sentThrough = entry.sequence
    }
    this.#parts.messages.out++
    writer.publish(flags | (qos << 1), topicBytes, packetId, payload)
    return packetId
  }

  #writeTracked(envelope: Envelope, qos: QoS, tracker: Tracker): void {
    if (!tracker.isWanted()) {
      this.#undelivered?.delete(tracker)
    } else if (!this.#parts.session.rights.maySubscribe(envelope.topic)) {
      if (this.#undelivered?.delete(tracker)) tracker.onLost()
    } else if (qos > 0) {
      this.#inFlight.set(this.#write(envelope, 1, 0, undefined), { awaits: PUBACK, entry: undefined, tracker })
    } else {
      this.#write(envelope, 0, 0, undefined)
      this.#parts.writer.whenWritten(() => this.#delivered(tracker))
    }
  }

  #advance(): void {
    for (let next = this.#line.peek(); next && !this.#isClosed; next = this.#line.peek()) {
      if ('open' in next) {
        this.#advanceSource(next)
        return
      }
      if (!this.#trySend(next)) return
      this.#waitingBytes -= weightOf(next.envelope as Envelope)
      this.#line.shift()
      if (this.#behind) this.#forget(next)
    }
  }

  #forget(item: Item): void {
    const { topic } = item.envelope as Envelope
    if (item.entry) this.#behind?.keys.delete(item.entry.key)
    if (this.#behind?.retained.get(topic) === item) this.#behind.retained.delete(topic)
  }

  /** Rights are checked again here, since they may have changed while the message waited. */
  #trySend({ envelope, qos, flags, entry, tracker }: Item): boolean {
    const { rights, queue } = this.#parts.session
    if (!this.#hasRoom(qos, entry)) return false
    if (!envelope) this.#release((entry as QueueEntry).packetId, entry)
    else if (tracker) this.#writeTracked(envelope, qos, tracker)
    else if (rights.maySubscribe(envelope.topic)) this.#write(envelope, qos, flags, entry)
    else if (entry) queue?.remove(entry)
    return true
  }

  #advanceSource(source: Source): void {
    this.#reading ??= { pages: source.open(), page: new Fifo(), isBusy: false }
    const reading = this.#reading
    for (let item = reading.page.peek(); item; item = reading.page.peek()) {
      if (!this.#trySend(item)) return
      reading.page.shift()
    }
    if (reading.isBusy) return
    reading.isBusy = true
    reading.pages.next().then(
      ({ done, value }) => {
        if (done) return this.#endSource()
        for (const item of value) reading.page.push(item)
        reading.isBusy = false
        // The embedded store answers without leaving this turn of the event loop, which others need too.
        setImmediate(() => this.#advance())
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
    this.#waitingBytes -= SOURCE_OVERHEAD
    this.#line.shift()
    this.#advance()
  }
}

function weightOf({ topicBytes, payload }: Envelope): number {
  return ITEM_OVERHEAD + topicBytes.length + payload.length
}

function ignore(): void {}
