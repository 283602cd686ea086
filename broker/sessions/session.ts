import { randomInt } from 'node:crypto'
import type { Signal } from '../../common/signal.js'
import { SmallMap } from '../../common/small-map.js'
import type { Change } from '../../persistence/change.js'
import type { Envelope } from '../delivery/envelope.js'
import type { QoS, TopicRights } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'
import { MAX_PACKET_ID } from '../wire/packets.js'
import { idInSlot } from './packet-ids.js'
import { type OwedRetained, type QueueEntry, recordKey, type SessionRecord } from './session-keys.js'
import type { SessionQueue } from './session-queue.js'

const never = (): boolean => false
export const NO_RIGHTS: TopicRights = {
  mayPublish: never,
  maySubscribe: never,
  mayReceive: never,
  grantsBroadFilters: false,
}

/** What is the same for every queue that a message enters. */
export interface Queueable {
  packed: Buffer
  sequence: number
  expiresAt: number | undefined
  payloadId?: string | undefined
}

/** What differs between the queues. `slot` is this node's, for a client that is not here. */
type Placing = Pick<QueueEntry, 'qos' | 'retain'> & Partial<QueueEntry> & { slot?: number | undefined }

/** What a message takes from the subscriptions that it matches. */
export interface DeliveryOptions {
  retainAsPublished: boolean
  identifiers: number[] | undefined
  /** The id of the shared subscription, if it comes by one. */
  group: string | undefined
}

/** Where a connected session's messages go. */
export interface Recipient {
  /** Whether so much waits for it that a group should prefer another member. */
  readonly isBehind: boolean
  send(envelope: Envelope, qos: QoS, entry: QueueEntry | undefined, target: DeliveryOptions | undefined): void
}

/** What a commit does to a persistent session. */
export interface SessionUpdate extends Pick<SessionRecord, 'clientId' | 'id'> {
  /** `null` if it has ended. */
  record?: SessionRecord | null
  unsubscribed?: string[]
  subscribed?: Subscription[]
}

/** An MQTT session. Only a persistent one has a queue, and is stored. */
export class Session {
  readonly record: SessionRecord
  readonly queue: SessionQueue | undefined
  /** By filter. */
  readonly subscriptions = new SmallMap<string, Subscription>()
  /** By filter, while its client is here. */
  readonly owedRetained = new SmallMap<string, OwedRetained>()
  subscriptionsWeight = 0
  /** Whether any of its subscriptions has had a Subscription Identifier. */
  hasIdentifiers = false
  rights: TopicRights = NO_RIGHTS
  recipient: Recipient | undefined
  /** Whether its client is connected to this node, whose word on it then goes. */
  isHere = false
  readonly #updated: Signal<[Change, SessionUpdate]> | undefined
  // A random start keeps clear of the ids that an earlier run put in the queue.
  #packetId = randomInt(MAX_PACKET_ID)

  constructor(record: SessionRecord, queue?: SessionQueue, updated?: Signal<[Change, SessionUpdate]>) {
    this.#updated = updated
    this.record = record
    this.queue = queue
  }

  /** The node that its client is connected to, unless that is this one. */
  get otherNode(): string | undefined {
    return this.isHere ? undefined : this.record.nodeId
  }

  /** To any node. */
  get isConnected(): boolean {
    if (this.isHere) return this.recipient !== undefined
    return this.queue ? this.record.idleSince === null : this.record.nodeId !== undefined
  }

  /** For a topic that one of its filters matches. Most rights have settled this when they granted the filter. */
  matchedTopicIsAllowed(topic: string): boolean {
    return !this.rights.grantsBroadFilters || this.rights.mayReceive(topic)
  }

  save(change: Change): void {
    this.announce(change, { record: this.record }).putJson(recordKey(this.record.clientId), this.record)
  }

  announce(change: Change, update: Omit<SessionUpdate, 'clientId' | 'id'>): Change {
    this.#updated?.emit(change, { clientId: this.record.clientId, id: this.record.id, ...update })
    return change
  }

  noteWritten({ sequence }: QueueEntry): void {
    const { record } = this
    record.sentThrough = Math.max(record.sentThrough, sequence)
    record.writtenThrough = Math.max(record.writtenThrough ?? 0, sequence)
  }

  /** Takes from the record what an earlier connection was still owed. */
  recallOwed(): void {
    for (const owed of this.record.owedRetained ?? []) {
      if (this.subscriptions.has(owed.filter)) this.owedRetained.set(owed.filter, owed)
    }
  }

  /** Puts in the record what a later connection would be owed. */
  recordOwed(): void {
    this.record.owedRetained = this.owedRetained.size > 0 ? [...this.owedRetained.values()] : undefined
  }

  nextPacketId(): number {
    this.#packetId = (this.#packetId % (this.queue?.highestOwnId ?? MAX_PACKET_ID)) + 1
    return this.#packetId
  }

  /** The packet id is chosen now and stored with the message, so that sending it takes no second write. */
  enqueue(
    change: Change,
    { packed, sequence, payloadId, expiresAt }: Queueable,
    { qos, retain, group, isDirect = false, slot }: Placing,
  ): QueueEntry | undefined {
    const packetId = slot === undefined ? this.nextPacketId() : idInSlot(slot, this.nextPacketId())
    const entry = {
      key: '',
      sequence,
      packetId,
      qos,
      retain,
      isDirect,
      size: packed.length,
      payloadId,
      expiresAt,
      group,
    }
    return this.queue?.add(change, entry, packed) ? entry : undefined
  }
}
