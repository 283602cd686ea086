import type { QoS } from '../port.js'
import { type Envelope, packEnvelope, unpackEnvelope } from './envelope.js'

/** Set in the first byte, beside the QoS, when the time and the sequence number follow. Format 1 has only the QoS. */
const IS_DATED = 0x80
const TIME_BYTES = 6
const DATED_HEAD_BYTES = 1 + TIME_BYTES + 8

export interface RetainedRecord {
  envelope: Envelope
  storedAt: number | undefined
  /** Tells whether it came before a subscription or after, which a millisecond is too coarse for. */
  sequence: number
}

export function packRetained(envelope: Envelope, storedAt: number, sequence: number): Buffer {
  const head = Buffer.allocUnsafe(DATED_HEAD_BYTES)
  head[0] = envelope.qos | IS_DATED
  head.writeUIntBE(Math.max(Math.floor(storedAt), 0), 1, TIME_BYTES)
  head.writeDoubleBE(sequence, 1 + TIME_BYTES)
  return packEnvelope(envelope, head)
}

export function unpackRetained(record: Buffer): RetainedRecord {
  const first = record[0] as number
  const qos = (first & ~IS_DATED) as QoS
  if (first === qos) return { envelope: unpackEnvelope(record.subarray(1), qos), storedAt: undefined, sequence: 0 }
  return {
    envelope: unpackEnvelope(record.subarray(DATED_HEAD_BYTES), qos),
    storedAt: record.readUIntBE(1, TIME_BYTES),
    sequence: record.readDoubleBE(1 + TIME_BYTES),
  }
}

/** `latest` is the sequence's number of now. A record with one that is yet to come is from before the clock was set back. */
export function isLaterThan({ sequence }: RetainedRecord, earlier: number, latest: number): boolean {
  return sequence >= earlier && sequence <= latest
}
