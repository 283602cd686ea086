import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { headerOf, NO_BYTES, PUBLISH } from './packets.js'

const FLUSH_BYTES = 64 * 1024
const SMALLEST_BUFFER = 64

/** The writers of one broker that have something to write at the end of this turn of the event loop. */
export class PendingWriters {
  #writers: FrameWriter[] = []

  add(writer: FrameWriter): void {
    if (this.#writers.push(writer) === 1) setImmediate(this.#flush)
  }

  readonly #flush = (): void => {
    const writers = this.#writers
    this.#writers = []
    for (const writer of writers) writer.endTurn()
  }
}

const SHARED = new PendingWriters()

/** Gathers all that one connection is sent in one turn of the event loop into one write. */
export class FrameWriter {
  /** Is told when the socket has taken what it was given, unless that was little and taken at once. */
  source: { advance(): void } | undefined
  /** How often it has written to the socket. */
  flushes = 0
  packets = 0
  /** In bytes. */
  sent = 0
  readonly #socket: Duplex
  readonly #pending: PendingWriters
  #buffer: Buffer = NO_BYTES
  #size = 0
  #lastSize = 0
  #isDirty = false
  #onWritten: (() => void)[] | undefined

  constructor(socket: Duplex, pending = SHARED) {
    this.#pending = pending
    this.#socket = socket
  }

  get unsent(): number {
    return this.#size + this.#socket.writableLength
  }

  /** Whether any have yet to be given to the socket. */
  get holdsBytes(): boolean {
    return this.#size > 0
  }

  get isCongested(): boolean {
    if (this.#size >= FLUSH_BYTES) this.#flushIfIdle()
    return this.unsent >= FLUSH_BYTES
  }

  raw(bytes: Buffer): void {
    this.#reserve(bytes.length).set(bytes, this.#size)
    this.#size += bytes.length
  }

  acknowledgment(type: number, packetId: number): void {
    const buffer = this.#reserve(4)
    buffer[this.#size] = headerOf(type)
    buffer[this.#size + 1] = 2
    buffer[this.#size + 2] = packetId >> 8
    buffer[this.#size + 3] = packetId
    this.#size += 4
  }

  /** `topic` and MQTT 5's `properties` come with their lengths in front. `packetId` is 0 at QoS 0. */
  publish(flags: number, topic: Buffer, packetId: number, payload: Buffer, properties?: Buffer): void {
    const headLength = topic.length + (packetId ? 2 : 0) + (properties?.length ?? 0)
    // A large payload is shared between its subscribers, not copied for each.
    const isShared = payload.length >= FLUSH_BYTES
    const buffer = this.#reserve(5 + headLength + (isShared ? 0 : payload.length))
    let end = this.#size
    let length = headLength + payload.length
    buffer[end++] = (PUBLISH << 4) | flags
    for (; length > 0x7f; length >>= 7) buffer[end++] = length | 0x80
    buffer[end++] = length
    buffer.set(topic, end)
    end += topic.length
    if (packetId) {
      buffer[end++] = packetId >> 8
      buffer[end++] = packetId
    }
    if (properties) {
      buffer.set(properties, end)
      end += properties.length
    }
    if (isShared) {
      this.#size = end
      this.flush()
      this.sent += payload.length
      this.#writeAndFollow(payload)
    } else {
      buffer.set(payload, end)
      this.#size = end + payload.length
    }
  }

  /** Calls back once all that was given so far has gone to the operating system. */
  whenWritten(callback: () => void): void {
    this.#onWritten ??= []
    this.#onWritten.push(callback)
  }

  endTurn(): void {
    this.#isDirty = false
    this.#flushIfIdle()
  }

  flush(): void {
    if (this.#size === 0) return
    const bytes = this.#buffer.subarray(0, this.#size)
    this.flushes++
    this.sent += this.#size
    this.#lastSize = this.#size
    this.#buffer = NO_BYTES
    this.#size = 0
    if (this.#socket.writable) this.#write(bytes)
  }

  /** A callback costs a tick of its own, and a plain socket mostly takes a small write at once. */
  #write(bytes: Buffer): void {
    const socket = this.#socket
    const isPlain = Object.getPrototypeOf(socket) === Socket.prototype
    if (!isPlain || bytes.length >= FLUSH_BYTES || this.#onWritten?.length) {
      this.#writeAndFollow(bytes)
      return
    }
    socket.write(bytes)
    if (socket.writableLength > 0) this.#writeAndFollow(NO_BYTES)
  }

  /** Behind an unfinished write, bytes wait here, where they take no more room than their size. */
  #flushIfIdle(): void {
    if (this.#socket.writableLength === 0) this.flush()
  }

  #writeAndFollow(bytes: Buffer): void {
    this.#socket.write(bytes, (error) => {
      if (error) return
      if (this.#onWritten && this.unsent === 0) for (const callback of this.#onWritten.splice(0)) callback()
      if (!this.#isDirty) this.#flushIfIdle()
      this.source?.advance()
    })
  }

  /** Called once for each packet. */
  #reserve(bytes: number): Buffer {
    this.packets++
    if (!this.#isDirty) {
      this.#isDirty = true
      this.#pending.add(this)
    }
    const needed = this.#size + bytes
    if (needed > this.#buffer.length) {
      const expected = Math.min(this.#lastSize, FLUSH_BYTES) + SMALLEST_BUFFER
      const grown = Buffer.allocUnsafe(Math.max(needed, expected, this.#size * 2))
      if (this.#size > 0) this.#buffer.copy(grown, 0, 0, this.#size)
      this.#buffer = grown
    }
    return this.#buffer
  }
}
