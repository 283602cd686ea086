import { messageOf } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import type { QoS } from '../port.js'
import { Fields } from '../wire/fields.js'
import { DUP_FLAG, ProtocolError, PUBACK, PUBCOMP, PUBLISH, PUBREC, PUBREL, RETAIN_FLAG } from '../wire/packets.js'
import { decodeProperties } from '../wire/properties.js'
import { isFailure, Reason } from '../wire/reason-codes.js'
import type { Echoes } from './echoes.js'
import type { Frame, Line, Publish } from './line.js'
import { describeCode, type Remote } from './remote.js'
import type { TopicMap } from './topic-map.js'

const DRAIN_MS = 1000

interface Parts {
  local: Line
  remote: Remote
  outward: TopicMap
  inward: TopicMap
  echoes: Echoes
  maxPacketBytes: number
  /** The ids of QoS 2 messages that the other broker sent on earlier connections, and has not released. */
  unreleasedIds: number[]
  /** Whether the other broker has begun a new session, in which those ids mean nothing. */
  isFresh: boolean
  onDrop(cause: string): void
}

/**
 * Joins the bridge's session here to its session at the other broker. A message keeps its packet id, and its
 * acknowledgments pass through. So neither side lets go of a message before the other has it, and QoS 2 holds from end
 * to end with no record beside the two sessions.
 */
export class Relay {
  readonly #parts: Parts
  /** The QoS here of each outgoing message whose exchange has not ended, by packet id. */
  readonly #outgoing = new Map<number, QoS>()
  readonly #incoming = new Set<number>()
  readonly #unreleased: Set<number>
  /** Releases that the relay made up, whose PUBCOMP is not the other broker's. */
  readonly #ownReleases = new Set<number>()
  /** Outgoing messages that wait for the store, and that later ones must not overtake. */
  #waiting: Promise<void> | undefined
  #onDrained: (() => void) | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.#unreleased = new Set(parts.unreleasedIds)
  }

  start(): void {
    const { local, remote, isFresh } = this.#parts
    if (isFresh) for (const packetId of this.#unreleased) this.#releaseStale(packetId)
    local.stream.on('drain', () => remote.line.stream.resume())
    remote.line.stream.on('drain', () => local.stream.resume())
    local.listen((frame) => this.#fromLocal(frame))
    remote.line.listen((frame) => this.#fromRemote(frame))
  }

  /** Takes no more messages, and lets those under way finish, which would otherwise come again at QoS 1. */
  async drain(): Promise<void> {
    let timer: NodeJS.Timeout | undefined
    await new Promise<void>((resolve) => {
      timer = setTimeout(resolve, DRAIN_MS)
      this.#onDrained = resolve
      this.#checkDrained()
    })
    clearTimeout(timer)
  }

  #checkDrained(): void {
    if (this.#outgoing.size + this.#incoming.size === 0) this.#onDrained?.()
  }

  #fromLocal(frame: Frame): void {
    const { local, remote } = this.#parts
    if (frame.type === PUBLISH) {
      if (!this.#onDrained) this.#sendOut(local.decode(frame))
      return
    }
    const { type, packetId, code } = readAnswer(frame)
    if (type === PUBREL && remote.limits.qos < 2) local.answer(PUBCOMP, packetId)
    else if (type === PUBREL) remote.line.answer(PUBREL, packetId)
    else if (type === PUBCOMP && this.#ownReleases.delete(packetId)) return
    else {
      const isRefused = type !== PUBCOMP && isFailure(code)
      if (isRefused) this.#parts.onDrop('Dropped an incoming message on a topic that only this server may publish to')
      remote.line.answer(type, packetId, isRefused ? code : 0)
      if (type !== PUBREC || isRefused) this.#incoming.delete(packetId)
      this.#checkDrained()
    }
  }

  #fromRemote(frame: Frame): void {
    const { local, remote, onDrop } = this.#parts
    if (frame.type === PUBLISH) {
      const message = remote.line.decode(frame)
      if (!this.#onDrained && !this.#bringIn(message)) acknowledge(remote.line, message)
      return
    }
    const { type, packetId, code } = readAnswer(frame)
    if (type === PUBREL) {
      this.#unreleased.delete(packetId)
      local.answer(PUBREL, packetId)
      return
    }
    const isRefused = type !== PUBCOMP && isFailure(code)
    // A quota passes, so the message stays in the queue for the next connection.
    if (isRefused && code === Reason.quotaExceeded)
      throw new Error(`The other broker takes no more messages for now: ${describeCode(code)}`)
    if (isRefused) onDrop(`The other broker refused a message: ${describeCode(code)}`)
    const isLowered = type === PUBACK && this.#outgoing.get(packetId) === 2
    local.answer(isLowered ? PUBREC : type, packetId, isRefused ? Reason.unspecifiedError : 0)
    if (type !== PUBREC || isRefused) this.#outgoing.delete(packetId)
    this.#checkDrained()
  }

  #sendOut(message: Publish): void {
    const { local, outward, onDrop } = this.#parts
    const topic = outward.map(message.topic)
    const fault =
      topic === undefined ? 'the bridge no longer has its topic' : (topicFault(topic) ?? this.#trySend(message, topic))
    if (!fault) return
    onDrop(`Dropped an outgoing message on ${quote(message.topic)}: ${fault}`)
    acknowledge(local, message)
  }

  /** Returns why it cannot be sent, if it cannot. */
  #trySend(message: Publish, topic: string): string | undefined {
    const { local, remote, inward, echoes } = this.#parts
    const { limits, line } = remote
    const qos = Math.min(message.qos, limits.qos) as QoS
    const flags = message.flags & ((limits.retain ? RETAIN_FLAG : 0) | (qos > 0 ? DUP_FLAG : 0))
    const outgoing = { ...message, topic, qos, flags }
    const noted = inward.map(topic) === undefined ? undefined : echoes.expect(outgoing)
    const bytes = line.encode(outgoing)
    if (bytes.length > limits.packetBytes) return "it is over the other broker's Maximum Packet Size"
    if (qos > 0) this.#outgoing.set(message.packetId, message.qos)
    this.#inOrder(noted, () => {
      line.send(bytes)
      if (qos === 0) acknowledge(local, message)
      if (line.stream.writableNeedDrain) local.stream.pause()
    })
    return undefined
  }

  #inOrder(work: Promise<void> | undefined, send: () => void): void {
    if (!work && !this.#waiting) {
      send()
      return
    }
    const waiting = Promise.all([this.#waiting, work]).then(() => {
      if (this.#waiting === waiting) this.#waiting = undefined
      send()
    })
    this.#waiting = waiting
    waiting.catch(this.#parts.local.fail)
  }

  /** Returns whether it was passed on. */
  #bringIn(message: Publish): boolean {
    const { local, remote, inward, echoes, maxPacketBytes, onDrop } = this.#parts
    const { qos, flags, packetId } = message
    const topic = inward.map(message.topic)
    // It is left from a subscription that the bridge no longer has.
    if (topic === undefined) return false
    const fault = topicFault(topic) ?? propertiesFault(message)
    if (!fault && echoes.isEcho(message)) return false
    const bytes = fault ? undefined : local.encode({ ...message, topic, flags: qos > 0 ? flags : flags & RETAIN_FLAG })
    if (!bytes || bytes.length > maxPacketBytes) {
      const cause = fault ?? 'it is too large (SIGNALBOX_MAX_PACKET_BYTES)'
      onDrop(`Dropped an incoming message on ${quote(message.topic)}: ${cause}`)
      return false
    }
    // MQTT 3.1 does not tell whether the session was kept, so there only DUP marks a repeat.
    if (qos === 2 && remote.isResumed === undefined && !(flags & DUP_FLAG)) this.#releaseStale(packetId)
    if (qos > 0) this.#incoming.add(packetId)
    local.send(bytes)
    if (local.stream.writableNeedDrain) remote.line.stream.pause()
    return true
  }

  /** Or the next message with this id would be taken for a repeat, and lost. */
  #releaseStale(packetId: number): void {
    if (!this.#unreleased.delete(packetId)) return
    this.#ownReleases.add(packetId)
    this.#parts.local.answer(PUBREL, packetId)
  }
}

function readAnswer({ type, body }: Frame): { type: number; packetId: number; code: number } {
  if (type < PUBACK || type > PUBCOMP)
    throw new ProtocolError(`it sent a packet of type ${type}, which is out of place`)
  return { type, packetId: new Fields(body).uint16(), code: body[2] ?? 0 }
}

/** Answers in the other side's place. A PUBREL that follows passes through, and any broker completes it. */
function acknowledge(line: Line, { qos, packetId }: Publish): void {
  if (qos > 0) line.answer(qos === 1 ? PUBACK : PUBREC, packetId)
}

/** Such a message would end the connection here, and come again on each new one. */
function propertiesFault({ propertyBytes }: Publish): string | undefined {
  try {
    const { topicAlias, subscriptionIdentifier } = decodeProperties(propertyBytes, 'PUBLISH')
    return (topicAlias ?? subscriptionIdentifier) === undefined ? undefined : 'it has a property that was not asked for'
  } catch (error) {
    return messageOf(error)
  }
}
