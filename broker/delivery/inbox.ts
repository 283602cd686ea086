import { quote } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Gate, QoS } from '../port.js'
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
import { IncomingTopics, type Publishing } from './incoming-topics.js'
import { Publisher } from './publisher.js'
import type { Route } from './routes.js'

const ANSWER_BY_QOS = [NO_ANSWER, Packet.PUBACK, Packet.PUBREC] as const

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  gate: Gate
}

/** The client's session, which is the sender of its messages. */
export interface InboxOwner extends Sender, Publishing {
  readonly writer: PacketWriter
  readonly isConfined: boolean
  /** There may be room again. */
  onInboxProgress(): void
  /** `isOwed` tells whether the connection must end, as when it expects an acknowledgment that it will never get. */
  onInboxFailure(error: unknown, isOwed: boolean): void
}

/** Takes one client's messages. Each is acknowledged only once stored and acted on, and in the order it came. */
export class Inbox {
  readonly #parts: Parts
  readonly #owner: InboxOwner
  readonly #answers: Answers
  readonly #topics: IncomingTopics
  readonly #publisher: Publisher
  /** The ids of QoS 2 messages that await their PUBREL, and whether each came on this connection. */
  #unreleased: Map<number, boolean> | undefined
  #holds = 0

  constructor(parts: Parts, owner: InboxOwner, unreleasedIds: number[] | undefined) {
    this.#parts = parts
    this.#owner = owner
    this.#publisher = new Publisher(parts.runtime, parts.dispatcher)
    this.#topics = new IncomingTopics(parts.dispatcher.routes, owner)
    this.#answers = new Answers(owner.writer, this)
    if (unreleasedIds?.length) this.#unreleased = new Map(unreleasedIds.map((packetId) => [packetId, false]))
  }

  get isIdle(): boolean {
    return this.#answers.isEmpty
  }

  get isFull(): boolean {
    return this.#holds > 0 || this.#publisher.hasRefusal || this.#answers.isFull
  }

  idle(): Promise<void> {
    return this.#answers.idle()
  }

  onAnswered(): void {
    this.#owner.onInboxProgress()
  }

  onUnanswered(error: unknown, isOwed: boolean): void {
    this.#publisher.hasRefusal = false
    this.#owner.onInboxFailure(error, isOwed || error instanceof ProtocolError)
  }

  /** Reads nothing more from the client until the work is done. */
  waitFor(work: Promise<void>): void {
    const release = this.#hold()
    work.then(
      () => {
        release()
        this.#owner.onInboxProgress()
      },
      (error) => this.#owner.onInboxFailure(error, true),
    )
  }

  publish(reader: FrameReader): void {
    const { bytes, header, bodyStart, end } = reader
    const { runtime, dispatcher } = this.#parts
    const { writer } = this.#owner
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
        : this.#topics.aliased(properties.topicAlias, runtime.limits.maxTopicAliases, bytes, bodyStart, topicEnd)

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
      sender: this.#owner,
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
    const isStored = this.#unreleased?.delete(packetId) && this.#owner.session.queue
    const work = isStored
      ? this.#publisher.commit(new Change().remove(receivedOf(this.#owner.session.record.id) + packetId))
      : undefined
    const verdict = cameHere === undefined ? { code: Reason.packetIdentifierNotFound } : undefined
    this.#answers.add(
      { type: Packet.PUBCOMP, packetId, size: 0, verdict, freesQuota: cameHere === true, isReady: false },
      work,
    )
  }

  /** Like each of the steps after it, returns what the answer must wait for, if anything. */
  #admit(envelope: Envelope, route: Route, answer: Answer): Promise<unknown> | undefined {
    const { runtime, dispatcher } = this.#parts
    if (answer.type === Packet.PUBREC && this.#unreleased?.has(answer.packetId)) return undefined // [MQTT-4.3.3-10]
    if (
      answer.type !== NO_ANSWER &&
      this.#answers.useQuota() > runtime.limits.receiveMaximum &&
      this.#owner.writer.version === 5 &&
      this.#owner.principal.kind !== 'bridge'
    ) {
      const message = `it has over ${runtime.limits.receiveMaximum} unacknowledged messages (SIGNALBOX_RECEIVE_MAXIMUM)`
      throw new ProtocolError(message, Reason.receiveMaximumExceeded) // [MQTT-3.3.4-7]
    }
    if (!dispatcher.watchers.checksPublish || this.#owner.isConfined || !this.#topics.isPermitted(route))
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
      if (work) this.#owner.onInboxProgress()
      return work
    })
  }

  #accept(envelope: Envelope, route: Route, answer: Answer): Promise<unknown> | undefined {
    const { session } = this.#owner
    if (!this.#topics.isPermitted(route)) {
      this.#parts.gate.refused(session.record.principal, 'publish', envelope.topic)
      answer.verdict = { code: Reason.notAuthorized, text: `You may not publish to ${quote(envelope.topic)}` }
      answer.freesQuota = true
      return undefined
    }
    if (route.isEchoPrevented) {
      envelope.retain = false
      envelope.except = session.record.principal.name
    }
    if (answer.type === Packet.PUBREC) {
      this.#unreleased ??= new Map()
      this.#unreleased.set(answer.packetId, true)
    }
    if (this.#owner.isConfined) return this.#publisher.interceptOnly(envelope, route)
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
