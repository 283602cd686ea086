import { type Clock, DAY, SECOND } from '../../common/clock.js'
import type { MessageProperties } from '../../common/message-properties.js'
import type { Message, Peer, Principal, QoS } from '../port.js'
import { encodeSized } from '../wire/fields.js'
import { NO_BYTES } from '../wire/packets.js'
import { decodeProperties, encodeProperties } from '../wire/properties.js'

/** Who published a message. */
export interface Sender {
  principal: Principal
  clientId?: string | undefined
  peer?: Peer | undefined
  /** Aedes's object for the client, which its hooks and events are handed. */
  aedesClient?: object | undefined
  /** Holds the sender's next messages back until a plugin has finished with this one. */
  waitFor?(work: Promise<void>): void
}

/** A message on its way, with its topic and properties already in wire form. */
export interface Envelope extends Omit<Message, 'properties' | 'isQuiet'> {
  topicBytes: Buffer
  /** All but the expiry interval, which shrinks as the message waits. */
  propertyBytes: Buffer
  expiresAt: number | undefined
  sender: Sender | undefined
}

/** The stored form of a message with properties starts with two zero bytes, as no topic is empty. */
const EXTENDED_HEAD_BYTES = 12

export function envelopeOf(message: Message, now: number, topicBytes?: Buffer, sender?: Sender): Envelope {
  const { topic, payload, qos, retain, except, isLocal, properties } = message
  return {
    topic,
    topicBytes: topicBytes ?? encodeSized(topic),
    payload,
    qos,
    retain,
    except,
    isLocal,
    propertyBytes: properties ? forwardedBytes(properties) : NO_BYTES,
    expiresAt: expiryOf(properties, now),
    sender,
  }
}

/** An interval of 0 would end a message before anyone could get it, so it counts as a second. */
export function expiryOf(properties: MessageProperties | undefined, now: number): number | undefined {
  const seconds = properties?.messageExpiryInterval
  return seconds === undefined ? undefined : now + Math.max(seconds, 1) * SECOND
}

export function forwardedBytes(properties: MessageProperties): Buffer {
  const { payloadFormatIndicator, contentType, responseTopic, correlationData, userProperties } = properties
  return encodeProperties({ payloadFormatIndicator, contentType, responseTopic, correlationData, userProperties })
}

/** [MQTT-3.3.2-6] */
export function secondsLeft({ expiresAt }: Envelope, now: number): number | undefined {
  return expiresAt === undefined ? undefined : Math.min(Math.max(Math.ceil((expiresAt - now) / SECOND), 0), 2 ** 32 - 1)
}

export function hasExpired({ expiresAt }: { expiresAt?: number | undefined }, now: number): boolean {
  return expiresAt !== undefined && expiresAt <= now
}

/** An interval can be 136 years, and an entry in the due index must not outlast its message by as much. */
export function nextLookFor(expiresAt: number, now: number): number {
  return Math.min(expiresAt, now + DAY)
}

export function propertiesOf(envelope: Envelope, clock: Clock): MessageProperties | undefined {
  const { propertyBytes, expiresAt } = envelope
  if (expiresAt === undefined && propertyBytes.length === 0) return undefined
  const properties = decodeProperties(propertyBytes, 'PUBLISH')
  if (expiresAt !== undefined) properties.messageExpiryInterval = secondsLeft(envelope, clock.now())
  return properties
}

/** The stored form: the topic as on the wire and then the payload, with any expiry and properties before them. */
export function packEnvelope(
  { topicBytes, payload, propertyBytes, expiresAt }: Envelope,
  before: Uint8Array = NO_BYTES,
): Buffer {
  if (expiresAt === undefined && propertyBytes.length === 0) return Buffer.concat([before, topicBytes, payload])
  const head = Buffer.alloc(EXTENDED_HEAD_BYTES)
  head.writeUIntBE(expiresAt ?? 0, 2, 6)
  head.writeUInt32BE(propertyBytes.length, 8)
  return Buffer.concat([before, head, propertyBytes, topicBytes, payload])
}

export function unpackEnvelope(packed: Buffer, qos: QoS): Envelope {
  const isExtended = packed.readUInt16BE() === 0
  const start = isExtended ? EXTENDED_HEAD_BYTES + packed.readUInt32BE(8) : 0
  const end = start + 2 + packed.readUInt16BE(start)
  const message = { topic: packed.toString('utf8', start + 2, end), payload: packed.subarray(end), qos }
  const envelope = envelopeOf(message, 0, packed.subarray(start, end))
  if (isExtended) {
    envelope.expiresAt = packed.readUIntBE(2, 6) || undefined
    envelope.propertyBytes = packed.subarray(EXTENDED_HEAD_BYTES, start)
  }
  return envelope
}

/** A small slice would keep the whole read buffer that it came from alive, for as long as it waits. */
export function ownCopy(slice: Buffer): Buffer {
  if (slice.buffer.byteLength <= slice.length * 2) return slice
  const copy = Buffer.allocUnsafeSlow(slice.length)
  copy.set(slice)
  return copy
}

/** For a message that will wait in memory. */
export function detach(envelope: Envelope): void {
  envelope.payload = ownCopy(envelope.payload)
  envelope.propertyBytes = ownCopy(envelope.propertyBytes)
}

export function lower(a: QoS, b: QoS): QoS {
  return a < b ? a : b
}
