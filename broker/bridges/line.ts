import type { Duplex } from 'node:stream'
import type { QoS } from '../port.js'
import { encodeInteger, encodeSized, encodeVarint, Fields } from '../wire/fields.js'
import { FrameReader } from '../wire/frame-reader.js'
import { headerOf, malformed, NO_BYTES, type ProtocolVersion, PUBLISH } from '../wire/packets.js'
import { propertyBlock } from '../wire/properties.js'

export const LARGEST_PACKET = 268_435_460

export interface Frame {
  type: number
  flags: number
  body: Buffer
}

export interface Publish {
  topic: string
  qos: QoS
  /** DUP and RETAIN. */
  flags: number
  packetId: number
  propertyBytes: Buffer
  payload: Buffer
}

/** One of a bridge's two MQTT connections, as its client sees it. Packets are held until somebody asks for them. */
export class Line {
  readonly stream: Duplex
  readonly version: ProtocolVersion
  /** Resolves with the cause. */
  readonly ended: Promise<Error>
  /** Whether anything has arrived since this was last cleared. */
  hasHeard = false
  /** Sees each packet first, and returns whether it has dealt with it. */
  intercept = (_frame: Frame): boolean => false
  readonly #reader = new FrameReader()
  #held: Frame[] = []
  #take: ((frame: Frame) => void) | undefined
  #awaited: { fits(frame: Frame): boolean; resolve(frame: Frame | undefined): void } | undefined
  #cause: Error | undefined
  #resolveEnded = (_cause: Error): void => {}

  constructor(stream: Duplex, version: ProtocolVersion, closedMessage: string) {
    this.stream = stream
    this.version = version
    this.ended = new Promise((resolve) => {
      this.#resolveEnded = resolve
    })
    const onClose = (): void => this.fail(new Error(closedMessage))
    stream.on('data', (chunk: Buffer) => this.#receive(chunk))
    stream.on('error', this.fail).on('end', onClose).on('close', onClose)
  }

  /** Stops reading. The stream is its owner's to close. */
  readonly fail = (cause: Error): void => {
    this.#cause ??= cause
    this.#resolveEnded(this.#cause)
    this.#awaited?.resolve(undefined)
  }

  /** Takes the first packet that fits. Rejects if the line ends first, and gives nothing if `withinMs` pass. */
  async expect(fits: (frame: Frame) => boolean, withinMs: number): Promise<Frame | undefined> {
    const index = this.#held.findIndex(fits)
    if (index >= 0) return this.#held.splice(index, 1)[0]
    if (this.#cause) throw this.#cause
    let timer: NodeJS.Timeout | undefined
    const frame = await new Promise<Frame | undefined>((resolve) => {
      this.#awaited = { fits, resolve }
      // In real time, as it bounds a wait for the network.
      timer = setTimeout(resolve, withinMs, undefined)
    })
    clearTimeout(timer)
    this.#awaited = undefined
    if (!frame && this.#cause) throw this.#cause
    return frame
  }

  /** Hands over the packets that are held, and all that follow. What `take` throws ends the line. */
  listen(take: (frame: Frame) => void): void {
    this.#take = take
    try {
      for (const frame of this.#held.splice(0)) take(frame)
    } catch (error) {
      this.fail(error as Error)
    }
  }

  /** All that is sent in one step goes out in one write. */
  send(bytes: Buffer): void {
    const { stream } = this
    if (!stream.writable) return
    if (!stream.writableCorked) {
      stream.cork()
      process.nextTick(() => stream.uncork())
    }
    stream.write(bytes)
  }

  /** A PUBACK, PUBREC, PUBREL or PUBCOMP. */
  answer(type: number, packetId: number, code = 0): void {
    const reason = code && this.version === 5 ? [code] : []
    this.send(Buffer.from([headerOf(type), 2 + reason.length, packetId >> 8, packetId & 0xff, ...reason]))
  }

  encode({ topic, qos, flags, packetId, propertyBytes, payload }: Publish): Buffer {
    const head = Buffer.concat([
      encodeSized(topic),
      qos > 0 ? encodeInteger(packetId, 2) : NO_BYTES,
      this.version === 5 ? propertyBlock(propertyBytes) : NO_BYTES,
    ])
    const header = encodeInteger((PUBLISH << 4) | (qos << 1) | flags, 1)
    return Buffer.concat([header, encodeVarint(head.length + payload.length), head, payload])
  }

  decode({ flags, body }: Frame): Publish {
    const fields = new Fields(body)
    const qos = ((flags >> 1) & 3) as QoS
    if (qos > 2) throw malformed('its PUBLISH has QoS 3')
    const topic = fields.string()
    const packetId = qos > 0 ? fields.uint16() : 0
    const propertyBytes = this.version === 5 ? fields.take(fields.varint()) : NO_BYTES
    return { topic, qos, flags: flags & 0b1001, packetId, propertyBytes, payload: body.subarray(fields.position) }
  }

  #receive(chunk: Buffer): void {
    const reader = this.#reader
    if (this.#cause) return
    this.hasHeard = true
    reader.push(chunk)
    try {
      while (!this.#cause && reader.next(LARGEST_PACKET, 'MQTT')) {
        const frame = { type: reader.header >> 4, flags: reader.header & 15, body: reader.body }
        if (this.intercept(frame)) continue
        if (this.#awaited?.fits(frame)) {
          this.#awaited.resolve(frame)
          this.#awaited = undefined
        } else if (this.#take) this.#take(frame)
        else this.#held.push(frame)
      }
    } catch (error) {
      this.fail(error as Error)
    }
  }
}
