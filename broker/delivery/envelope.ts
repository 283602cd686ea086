import type { Message, Principal, QoS } from '../port.js'

/** A message on its way, with its topic already in wire form. */
export interface Envelope extends Message {
  topicBytes: Buffer
  sender: Principal | undefined
}

export function encodeTopic(topic: string): Buffer {
  const bytes = Buffer.allocUnsafe(2 + Buffer.byteLength(topic))
  bytes.writeUInt16BE(bytes.write(topic, 2))
  return bytes
}

export function envelopeOf(
  { topic, payload, qos, retain, except }: Message,
  topicBytes = encodeTopic(topic),
  sender?: Principal,
): Envelope {
  return { topic, topicBytes, payload, qos, retain, except, sender }
}

/** The stored form: the topic as on the wire, then the payload. */
export function packEnvelope({ topicBytes, payload }: Envelope): Buffer {
  return Buffer.concat([topicBytes, payload])
}

export function unpackEnvelope(packed: Buffer, qos: QoS): Envelope {
  const end = 2 + packed.readUInt16BE()
  const topic = packed.toString('utf8', 2, end)
  return envelopeOf({ topic, payload: packed.subarray(end), qos }, packed.subarray(0, end))
}

/** A small slice would keep the whole read buffer that it came from alive, for as long as it waits. */
export function ownCopy(slice: Buffer): Buffer {
  if (slice.buffer.byteLength <= slice.length * 2) return slice
  const copy = Buffer.allocUnsafeSlow(slice.length)
  copy.set(slice)
  return copy
}

export function lower(a: QoS, b: QoS): QoS {
  return a < b ? a : b
}
