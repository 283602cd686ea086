import { malformed, NO_BYTES, ProtocolError } from './packets.js'
import { Reason } from './reason-codes.js'

/** Cuts a byte stream into MQTT packets, refusing an oversized one by its header, before its body is kept. */
export class FrameReader {
  /** Holds the current packet. Its bytes are never overwritten, so slices of it stay good. */
  bytes: Buffer = NO_BYTES
  start = 0
  bodyStart = 0
  end = 0
  packets = 0
  /** In bytes. */
  received = 0
  #filled = 0

  get header(): number {
    return this.bytes[this.start] as number
  }

  /** Whether its length takes more bytes than it needs. */
  get isPadded(): boolean {
    return this.bodyStart - this.start > 2 && this.bytes[this.bodyStart - 1] === 0
  }

  /** Whether bytes have come that lie behind the current packet. */
  get hasMore(): boolean {
    return this.end < this.#filled
  }

  get body(): Buffer {
    return this.bytes.subarray(this.bodyStart, this.end)
  }

  push(chunk: Buffer): void {
    this.received += chunk.length
    const held = this.#filled - this.end
    if (held === 0) {
      this.#hold(chunk, chunk.length)
      return
    }
    if (this.#filled + chunk.length > this.bytes.length) {
      // Doubling keeps a packet that trickles in from costing more than twice its size.
      const grown = Buffer.allocUnsafe(Math.max(held + chunk.length, held * 2))
      this.bytes.copy(grown, 0, this.end, this.#filled)
      this.#hold(grown, held)
    }
    this.#filled += chunk.copy(this.bytes, this.#filled)
  }

  /** Moves to the next packet, if all of it is here. `setting` is named when it is larger than `limit`. */
  next(limit: number, setting: string): boolean {
    const start = this.end
    if (start === this.#filled) {
      this.#hold(NO_BYTES, 0)
      return false
    }
    let length = 0
    let position = start + 1
    for (let shift = 0; ; shift += 7) {
      if (shift > 21) throw malformed('its packet length is malformed')
      if (position >= this.#filled) return false
      const byte = this.bytes[position++] as number
      length |= (byte & 0x7f) << shift
      if (byte < 0x80) break
    }
    const size = position - start + length
    if (size > limit) {
      throw new ProtocolError(
        `its packet of ${size} bytes is over the limit of ${limit} (${setting})`,
        Reason.packetTooLarge,
        'packet_too_large',
      )
    }
    if (start + size > this.#filled) return false
    this.start = start
    this.bodyStart = position
    this.end = start + size
    this.packets++
    return true
  }

  #hold(bytes: Buffer, filled: number): void {
    this.bytes = bytes
    this.#filled = filled
    this.end = 0
  }
}
