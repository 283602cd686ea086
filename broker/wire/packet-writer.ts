import { encodeInteger, encodeVarint, packetSize } from './fields.js'
import { FrameWriter } from './frame-writer.js'
import * as Packet from './packets.js'
import { encodeProperties, type Properties, propertyBlock } from './properties.js'
import { isFailure, Reason, returnCodeOf, type Verdict } from './reason-codes.js'

const PINGRESP = Buffer.from([Packet.headerOf(Packet.PINGRESP), 0])
const NO_PROPERTIES = Buffer.from([0])
const NO_TOPIC = Buffer.from([0, 0])
const ALIAS_PROPERTY_BYTES = 3
/** A longer topic is not worth the memory that its alias would hold. */
const LONGEST_ALIASED_TOPIC = 512

/** What is the same in a PUBLISH for every client. */
export interface Publication {
  topic: string
  topicBytes: Buffer
  payload: Buffer
  propertyBytes: Buffer
}

/** Writes the server's packets in a client's protocol version, and within what its CONNECT allows. */
export class PacketWriter extends FrameWriter {
  version: Packet.ProtocolVersion = 4
  #maxPacketSize = Number.POSITIVE_INFINITY
  #wantsReasonStrings = true
  #maxAliases = 0
  #aliases: Map<string, number> | undefined

  obey({ maximumPacketSize, requestProblemInformation, topicAliasMaximum }: Properties, maxAliases: number): void {
    this.#maxPacketSize = maximumPacketSize ?? Number.POSITIVE_INFINITY
    this.#wantsReasonStrings = requestProblemInformation ?? true
    this.#maxAliases = Math.min(topicAliasMaximum ?? 0, maxAliases)
  }

  /** Returns whether it was sent: MQTT 3 has no code for most faults. */
  connack({ code, text }: Verdict, isResumed = false, properties: Properties = {}): boolean {
    // In MQTT 3.1 the byte of Session Present is reserved.
    const flags = isResumed && this.version > 3 ? 1 : 0
    const mapped = this.version === 5 ? code : returnCodeOf(code)
    return mapped !== undefined && this.#send(Packet.CONNACK, Buffer.from([flags, mapped]), text, properties)
  }

  /** A PUBACK, PUBREC, PUBREL or PUBCOMP. MQTT 3 has no way to say that it is not a success. */
  answer(type: number, packetId: number, verdict: Verdict | undefined): void {
    if (!verdict || this.version < 5) this.acknowledgment(type, packetId)
    else this.#send(type, Buffer.from([packetId >> 8, packetId, verdict.code]), this.#told(verdict.text))
  }

  suback(packetId: number, verdicts: Verdict[]): void {
    const codes = verdicts.map(({ code }) => (this.version < 5 && isFailure(code) ? Reason.unspecifiedError : code))
    const text = this.#told(verdicts.find((verdict) => verdict.text)?.text)
    this.#send(Packet.SUBACK, encodeInteger(packetId, 2), text, {}, Buffer.from(codes))
  }

  unsuback(packetId: number, codes: number[]): void {
    this.#send(Packet.UNSUBACK, encodeInteger(packetId, 2), undefined, {}, Buffer.from(this.version === 5 ? codes : []))
  }

  pingresp(): void {
    this.raw(PINGRESP)
  }

  disconnect({ code, text }: Verdict): void {
    if (this.version === 5) this.#send(Packet.DISCONNECT, Buffer.from([code]), text)
  }

  /** `own` are the properties that only this client gets. Returns false if it is too large for it [MQTT-3.1.2-24]. */
  message(flags: number, packetId: number, message: Publication, own: Properties | undefined): boolean {
    const { topicBytes, payload, propertyBytes } = message
    if (this.version < 5) {
      this.publish(flags, topicBytes, packetId, payload)
      return true
    }
    const ownBytes = own ? encodeProperties(own) : Packet.NO_BYTES
    const plain = own || propertyBytes.length > 0 ? propertyBlock(ownBytes, propertyBytes) : NO_PROPERTIES
    const length = topicBytes.length + (packetId ? 2 : 0) + plain.length + payload.length
    if (packetSize(length) > this.#maxPacketSize) return false
    const known = this.#aliases?.get(message.topic)
    // One more byte for the length of the properties, which may grow.
    const hasRoomForAlias = packetSize(length + ALIAS_PROPERTY_BYTES + 1) <= this.#maxPacketSize
    const topicAlias = hasRoomForAlias ? (known ?? this.#newAlias(message)) : undefined
    const properties = topicAlias ? propertyBlock(encodeProperties({ topicAlias }), ownBytes, propertyBytes) : plain
    this.publish(flags, topicAlias && known ? NO_TOPIC : topicBytes, packetId, payload, properties)
    return true
  }

  /** The first topics keep their aliases: replacing them would cost a client with many topics more than it saves. */
  #newAlias({ topic, topicBytes }: Publication): number | undefined {
    if ((this.#aliases?.size ?? 0) >= this.#maxAliases || topicBytes.length > LONGEST_ALIASED_TOPIC) return undefined
    this.#aliases ??= new Map()
    return this.#aliases.set(topic, this.#aliases.size + 1).size
  }

  /** [MQTT-3.1.2-29] */
  #told(text: string | undefined): string | undefined {
    return this.#wantsReasonStrings ? text : undefined
  }

  /** The reason string is left out if it would make the packet too large [MQTT-3.2.2-19]. */
  #send(
    type: number,
    head: Buffer,
    reasonString?: string,
    properties: Properties = {},
    tail = Packet.NO_BYTES,
  ): boolean {
    const block =
      this.version === 5 ? propertyBlock(encodeProperties({ ...properties, reasonString })) : Packet.NO_BYTES
    const length = head.length + block.length + tail.length
    if (packetSize(length) > this.#maxPacketSize) {
      return reasonString !== undefined && this.#send(type, head, undefined, properties, tail)
    }
    this.raw(Buffer.concat([encodeInteger(Packet.headerOf(type), 1), encodeVarint(length), head, block, tail]))
    return true
  }
}
