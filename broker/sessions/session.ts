import { randomInt } from 'node:crypto'
import type { Change } from '../../persistence/change.js'
import type { Envelope } from '../delivery/envelope.js'
import type { QoS, TopicRights } from '../port.js'
import type { Subscription } from '../wire/control-checks.js'
import { MAX_PACKET_ID } from '../wire/packets.js'
import type { QueueEntry, SessionRecord } from './session-keys.js'
import type { SessionQueue } from './session-queue.js'

export const NO_RIGHTS: TopicRights = { mayPublish: () => false, maySubscribe: () => false }

/** How many times a filter counts against the limit on subscriptions, since a long or deep one takes more memory. */
export function weightOfFilter(filter: string): number {
  return Math.ceil(Math.max(filter.length / 256, filter.split('/').length / 16))
}

/** A subscription whose retained messages have not all been read. */
export interface OwedRetained extends Subscription {
  /** The key at which the reading goes on. */
  from?: string | undefined
}

/** What is the same for every queue that a message enters. */
export interface Queueable {
  packed: Buffer
  sequence: number
  payloadId?: string | undefined
}

/** Where a connected session's messages go. */
export interface Recipient {
  send(envelope: Envelope, qos: QoS, entry?: QueueEntry): void
}

/** An MQTT session. Only a persistent one has a queue, and is stored. */
export class Session {
  readonly record: SessionRecord
  readonly queue: SessionQueue | undefined
  readonly subscriptions = new Map<string, QoS>()
  /** By filter. */
  readonly owedRetained = new Map<string, OwedRetained>()
  subscriptionsWeight = 0
  rights: TopicRights = NO_RIGHTS
  recipient: Recipient | undefined
  /** Whether its client is connected to this node, whose word on it then goes. */
  isHere = false
  /** How often this node has changed it. */
  localChanges = 0
  // A random start keeps clear of the ids that an earlier run, or another node, put in the queue.
  #packetId = randomInt(MAX_PACKET_ID)

  constructor(record: SessionRecord, queue: SessionQueue | undefined) {
    this.record = record
    this.queue = queue
  }

  nextPacketId(): number {
    this.#packetId = (this.#packetId % MAX_PACKET_ID) + 1
    return this.#packetId
  }

  /** The packet id is chosen now and stored with the message, so that sending it takes no second write. */
  enqueue(
    change: Change,
    { packed, sequence, payloadId }: Queueable,
    qos: QoS,
    retain: boolean,
  ): QueueEntry | undefined {
    const entry = { key: '', sequence, packetId: this.nextPacketId(), qos, retain, size: packed.length, payloadId }
    return this.queue?.add(change, entry, packed) ? entry : undefined
  }
}
