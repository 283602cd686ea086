import { isUtf8 } from 'node:buffer'
import { malformed } from './packets.js'

/** Reads MQTT's data types (section 1.5) from a packet, one after the other. */
export class Fields {
  position: number
  readonly #bytes: Buffer
  readonly #end: number

  constructor(bytes: Buffer, start = 0, end = bytes.length) {
    this.#bytes = bytes
    this.position = start
    this.#end = end
  }

  get isAtEnd(): boolean {
    return this.position === this.#end
  }

  byte(): number {
    return this.#bytes.readUInt8(this.#skip(1))
  }

  uint16(): number {
    return this.#bytes.readUInt16BE(this.#skip(2))
  }

  uint32(): number {
    return this.#bytes.readUInt32BE(this.#skip(4))
  }

  varint(): number {
    let value = 0
    for (let shift = 0; shift <= 21; shift += 7) {
      const byte = this.byte()
      if (byte === 0 && shift > 0) break // [MQTT-1.5.5-1]
      value |= (byte & 0x7f) << shift
      if (byte < 0x80) return value
    }
    throw malformed('a variable byte integer in its packet is malformed')
  }

  take(length: number): Buffer {
    return this.#bytes.subarray(this.#skip(length), this.position)
  }

  binary(): Buffer {
    return this.take(this.uint16())
  }

  string(): string {
    return decodeString(this.binary())
  }

  #skip(length: number): number {
    this.position += length
    if (this.position > this.#end) throw malformed('its packet is cut short')
    return this.position - length
  }
}

/** [MQTT-1.5.4-1] [MQTT-1.5.4-2] */
export function decodeString(bytes: Buffer): string {
  if (!isUtf8(bytes) || bytes.includes(0)) throw malformed('a string in its packet is not valid UTF-8')
  return bytes.toString()
}

/** A string or binary data, with its length in front. */
export function encodeSized(value: string | Buffer): Buffer {
  const length = Buffer.byteLength(value)
  const bytes = Buffer.allocUnsafe(2 + length)
  bytes.writeUInt16BE(length)
  if (typeof value === 'string') bytes.write(value, 2)
  else bytes.set(value, 2)
  return bytes
}

export function encodeInteger(value: number, size: number): Buffer {
  const bytes = Buffer.allocUnsafe(size)
  bytes.writeUIntBE(value, 0, size)
  return bytes
}

export function encodeVarint(value: number): Buffer {
  const bytes: number[] = []
  for (; value > 0x7f; value >>= 7) bytes.push((value & 0x7f) | 0x80)
  return Buffer.from([...bytes, value])
}

/** The size of a packet whose remaining length is this. */
export function packetSize(length: number): number {
  return length + (length < 2 ** 7 ? 2 : length < 2 ** 14 ? 3 : length < 2 ** 21 ? 4 : 5)
}
