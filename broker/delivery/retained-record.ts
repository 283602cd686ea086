import type { QoS } from '../port.js'
import { type Envelope, packEnvelope, unpackEnvelope } from './envelope.js'

/** Set in the first byte, beside the QoS, when the time of storing follows. Format 1 has only the QoS. */
const HAS_TIME = 0x80
const TIME_BYTES = 6

export function packRetained(envelope: Envelope, storedAt: number): Buffer {
  const head = Buffer.allocUnsafe(1 + TIME_BYTES)
  head[0] = envelope.qos | HAS_TIME
  head.writeUIntBE(Math.max(Math.floor(storedAt), 0), 1, TIME_BYTES)
  return packEnvelope(envelope, head)
}

export function unpackRetained(record: Buffer): { envelope: Envelope; storedAt: number | undefined } {
  const first = record[0] as number
  const storedAt = first & HAS_TIME ? record.readUIntBE(1, TIME_BYTES) : undefined
  const packed = record.subarray(storedAt === undefined ? 1 : 1 + TIME_BYTES)
  return { envelope: unpackEnvelope(packed, (first & ~HAS_TIME) as QoS), storedAt }
}
