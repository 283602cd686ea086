import { quote } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Gate, QoS } from '../port.js'
import type { Session } from '../sessions/session.js'
import { receivedOf } from '../sessions/session-keys.js'
import { checkPacketId } from '../wire/client-packets.js'
import { Fields } from '../wire/fields.js'
import type { FrameReader } from '../wire/frame-reader.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import * as Packet from '../wire/packets.js'
import { malformed, ProtocolError } from '../wire/packets.js'
import { decodeProperties, type Properties } from '../wire/properties.js'
import { Reason } from '../wire/reason-codes.js'
import { type Answer, Answers, NO_ANSWER } from './answers.js'
import type { Dispatcher } from './dispatcher.js'
import { type Envelope, expiryOf, forwardedBytes, type Sender } from './envelope.js'
import { IncomingTopics } from './incoming-topics.js'
import { Publisher } from './publisher.js'
import type { Route } from './routes.js'

const ANSWER_BY_QOS = [NO_ANSWER, Packet.PUBACK, Packet.PUBREC] as const

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  gate: Gate
  session: Session
  sender: Sender
  writer: PacketWriter
  unreleasedIds: number[]
  isConfined: boolean
  mayPublish(topic: string): boolean
  /** There may be room again. */
  onProgress(): void
  /** `isOwed` tells whether the connection must end, as when it expects an acknowledgment that it will never get. */
  onFailure(error: unknown, isOwed: boolean): void
}

/** Takes one client's messages. Each is acknowledged only once stored and acted on, and in the order it came. */
export class Inbox {
  readonly #parts: Parts
  readonly #answers: Answers
  readonly #topics: IncomingTopics
  readonly #publisher: Publisher
  /** The ids of QoS 2 messages that await their PUBREL, and whether each came on this connection. */
  #unreleased: Map<number, boolean> | undefined
  #holds = 0

  constructor(parts: Parts) {
    const { runtime, dispatcher, session, writer, unreleasedIds, mayPublish, onProgress } = parts
    this.#parts = parts
    this.#publisher = new Publisher(runtime, dispatcher)
    this.#topics = new IncomingTopics({
      routes: dispatcher.routes,
      session,
      mayPublish,
      maxAliases: runtime.limits.maxTopicAliases,
    })
    const onFailure = (error: unknown, isOwed: boolean): void => {
      this.#publisher.hasRefusal = false
      parts.onFailure(error, isOwed || error instanceof ProtocolError)
    }
    this.#answers = new Answers({ writer, onProgress, onFailure })
    if (unreleasedIds.length > 0) this.#unreleased = new Map(unreleasedIds.map((packetId) => [packetId, false]))
  }

  get isFull(): boolean {
    return this.#holds > 0 || this.#publisher.hasRefusal || this.#answers.isFull
  }

  idle(): Promise<void> {
    return this.#answers.idle()
  }

  /** Reads nothing more from the client until the work is done. */
  waitFor(work: Promise<void>): void {
    const release = this.#hold()
    work.then(
      () => {
        release()
        this.#parts.onProgress()
      },
      (error) => this.#parts.onFailure(error, true),
    )
  }

  publish(reader: FrameReader): void {
    const { bytes, header, bodyStart, end } = reader
    const { runtime, dispatcher, writer, sender } = this.#parts
    const qos = ((header >> 1) & 3) as QoS
    if (qos > 2) throw malformed('its PUBLISH has QoS 3') // [MQTT-3.3.1-4]
    if (qos === 0 && header & Packet.DUP_FLAG) throw malformed('its PUBLISH has DUP at QoS 0') // [MQTT-3.3.1-2]
    const topicEnd = bodyStart + 2 + (((bytes[bodyStart] ?? 0) << 8) | (bytes[bodyStart + 1] ?? 0))
    const idEnd = topicEnd + (qos > 0 ? 2 : 0)
    let payloadStart = writer.version === 5 ? idEnd + 1 : idEnd
    if (payloadStart > end) throw malformed('its packet is cut short')
    const packetId = qos > 0 ? checkPacketId(bytes.readUInt16BE(topicEnd)) : 0

    let properties: Properties | undefined
    let propertyBytes = Packet.NO_BYTES
    if (payloadStart > idEnd && bytes[idEnd] !== 0) {
      const fields = new Fields(bytes, idEnd, end)
      propertyBytes = fields.take(fields.varint())
      payloadStart = fields.position
      properties = decodeProperties(propertyBytes, 'PUBLISH')
      if (properties.subscriptionIdentifier) throw new ProtocolError('its PUBLISH has a subscription identifier') // [MQTT-3.3.4-6]
      if ('topicAlias' in properties || 'messageExpiryInterval' in properties)
        propertyBytes = forwardedBytes(properties)
    }
    const route =
      properties?.topicAlias === undefined
        ? this.#topics.at(bytes, bodyStart, topicEnd)
        : this.#topics.aliased(properties.topicAlias, bytes, bodyStart, topicEnd)

    dispatcher.messages.in++
    const envelope: Envelope = {
      topic: route.topic,
      topicBytes: route.topicBytes,
      payload: bytes.subarray(payloadStart, end),
      qos,
      retain: (header & Packet.RETAIN_FLAG) !== 0,
      except: undefined,
      isLocal: undefined,
      propertyBytes,
      expiresAt: properties && expiryOf(properties, runtime.clock.now()),
      sender,
    }
    const size = end - idEnd
    const answer = {
      type: ANSWER_BY_QOS[qos],
      packetId,
      size,
      verdict: undefined,
      freesQuota: qos === 1,
      isReady: false,
    }
    this.#answers.add(answer, this.#admit(envelope, route, answer))
  }

  release(packetId: number): void {
    const cameHere = this.#unreleased?.get(packetId)
    const isStored = this.#unreleased?.delete(packetId) && this.#parts.session.queue
    const work = isStored
      ? this.#publisher.commit(new Change().remove(receivedOf(this.#parts.session.record.id) + packetId))
      : undefined
    const verdict = cameHere === undefined ? { code: Reason.packetIdentifierNotFound } : undefined
    this.#answers.add(
      { type: Packet.PUBCOMP, packetId, size: 0, verdict, freesQuota: cameHere === true, isReady: false },
      work,
    )
  }

  /** Like each of the steps after it, returns what the answer must wait for, if anything. */
  #admit(envelope: Envelope, route: Route, answer: Answer): Promise<unknown> | undefined {
    const { runtime, dispatcher, writer } = this.#parts
    if (answer.type === Packet.PUBREC && this.#unreleased?.has(answer.packetId)) return undefined // [MQTT-4.3.3-10]
    if (
      answer.type !== NO_ANSWER &&
      this.#answers.useQuota() > runtime.limits.receiveMaximum &&
      writer.version === 5 &&
      this.#parts.sender.principal.kind !== 'bridge'
    ) {
      const message = `it has over ${runtime.limits.receiveMaximum} unacknowledged messages (SIGNALBOX_RECEIVE_MAXIMUM)`
      throw new ProtocolError(message, Reason.receiveMaximumExceeded) // [MQTT-3.3.4-7]
    }
    if (!dispatcher.watchers.checksPublish || this.#parts.isConfined || !this.#topics.isPermitted(route))
      return this.#accept(envelope, route, answer)

    const goOn = (checked: Envelope | Error): Promise<unknown> | undefined => {
      if (checked instanceof Error) return Promise.reject(checked)
      return this.#accept(checked, dispatcher.routes.of(checked.topic), answer)
    }
    const checked = dispatcher.watchers.authorizePublish(envelope, answer.packetId)
    if (!(checked instanceof Promise || checked instanceof Error)) return goOn(checked)
    // After a refusal nothing more is read, as the connection ends.
    const release = this.#hold()
    return Promise.resolve(checked).then((result) => {
      const work = goOn(result)
      if (!(result instanceof Error)) release()
      if (work) this.#parts.onProgress()
      return work
    })
  }

  #accept(envelope: Envelope, route: Route, answer: Answer): Promise<unknown> | undefined {
    const { gate, session } = this.#parts
    const { principal } = session.record
    if (!this.#topics.isPermitted(route)) {
      gate.refused(principal, 'publish', envelope.topic)
      answer.verdict = { code: Reason.notAuthorized, text: `You may not publish to ${quote(envelope.topic)}` }
      answer.freesQuota = true
      return undefined
    }
    if (route.isEchoPrevented) {
      envelope.retain = false
      envelope.except = principal.name
    }
    if (answer.type === Packet.PUBREC) {
      this.#unreleased ??= new Map()
      this.#unreleased.set(answer.packetId, true)
    }
    if (this.#parts.isConfined) return this.#publisher.interceptOnly(envelope, route)
    if (answer.type !== Packet.PUBREC || !session.queue) return this.#publisher.publish(envelope, route)
    return this.#publisher.publishOnce(
      envelope,
      route,
      { sessionId: session.record.id, packetId: answer.packetId },
      () => this.#hold(),
    )
  }

  #hold(): () => void {
    this.#holds++
    return () => {
      this.#holds--
    }
  }
}
