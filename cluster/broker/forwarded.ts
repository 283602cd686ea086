import { type Envelope, packEnvelope, unpackEnvelope } from '../../broker/delivery/envelope.js'
import type { QoS } from '../../broker/port.js'
import { encodeSized } from '../../broker/wire/fields.js'

/** The member of a group whose turn it is. */
export interface Chosen {
  group: string
  sessionId: string
  clientId: string
  qos: QoS
  /** In its queue, if it has one. */
  key: string | undefined
}

/** What one node is to do with a message. */
export interface Orders {
  /** The keys under which it was queued for that node's clients, by client id, but for groups. */
  queued?: [string, string][]
  chosen?: Chosen[]
  /** It is for the chosen member alone. */
  isHandOver?: true
  /** The node has posted it to itself, so that the chosen member's group still gets it if the node dies. */
  isSpare?: true
}

type Head = [orders: Orders, qos: QoS, retain: boolean, except: string | null]

export function packForwarded(envelope: Envelope, orders: Orders): Buffer[] {
  const { qos, retain = false, except = null } = envelope
  const head = Buffer.from(`    ${JSON.stringify([orders, qos, retain, except] satisfies Head)}`)
  head.writeUInt32BE(head.length)
  return [head, packEnvelope(envelope)]
}

export function unpackForwarded(bytes: Buffer): [Envelope, Orders] {
  const headEnd = bytes.readUInt32BE()
  const [orders, qos, retain, except]: Head = JSON.parse(bytes.toString('utf8', 4, headEnd))
  const envelope = unpackEnvelope(bytes.subarray(headEnd), qos)
  envelope.retain = retain
  envelope.except = except ?? undefined
  // A slice of the parcel would keep all of that in memory for as long as the message waits.
  envelope.topicBytes = encodeSized(envelope.topic)
  return [envelope, orders]
}
