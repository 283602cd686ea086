import { Fifo } from '../../common/fifo.js'
import { topicFault } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Store } from '../../persistence/store.js'
import type { Gate, QoS, TopicRights } from '../port.js'
import type { Session } from '../sessions/session.js'
import { observedKey, receivedOf } from '../sessions/session-keys.js'
import { decodeString } from '../wire/control-checks.js'
import type { FrameReader } from '../wire/frame-reader.js'
import type { FrameWriter } from '../wire/frame-writer.js'
import { DUP_FLAG, ProtocolError, PUBACK, PUBCOMP, PUBREC, RETAIN_FLAG } from '../wire/packets.js'
import type { Dispatcher } from './dispatcher.js'
import type { Envelope } from './envelope.js'
import type { Route } from './routes.js'

// Past these the client is not read from until the store has caught up.
const MAX_UNANSWERED = 1000
const MAX_UNANSWERED_BYTES = 4 * 1024 * 1024
const RECENT_TOPICS = 3
const NO_ANSWER = 0
const ANSWER_BY_QOS = [NO_ANSWER, PUBACK, PUBREC] as const

interface Answer {
  type: number
  packetId: number
  size: number
  isReady: boolean
}

interface Parts {
  store: Store
  dispatcher: Dispatcher
  gate: Gate
  session: Session
  writer: FrameWriter
  unreleasedIds: number[]
  /** An answer has gone out, so there may be room again. */
  onProgress: () => void
  /** `isOwed` tells whether the client expects an acknowledgment, which it will now never get. */
  onFailure: (error: unknown, isOwed: boolean) => void
}

/** Takes one client's messages. Each is acknowledged only once stored and acted on, and in the order it came. */
export class Inbox {
  readonly #parts: Parts
  readonly #answers = new Fifo<Answer>()
  #unreleased: Set<number> | undefined
  #unansweredBytes = 0
  #uncommitted = 0
  #isHeld = false
  #isRefused = false
  #hasFailed = false
  #onIdle: (() => void)[] | undefined
  // Most clients publish to the same few topics again and again.
  #recent: { route: Route; isPermitted: boolean }[] = []
  #checkedRights: TopicRights | undefined
  #isPermitted = false

  constructor(parts: Parts) {
    this.#parts = parts
    if (parts.unreleasedIds.length > 0) this.#unreleased = new Set(parts.unreleasedIds)
  }

  get isFull(): boolean {
    if (this.#isHeld || this.#isRefused) return true
    return this.#answers.length >= MAX_UNANSWERED || this.#unansweredBytes >= MAX_UNANSWERED_BYTES
  }

  async idle(): Promise<void> {
    if (this.#answers.length === 0) return
    await new Promise<void>((resolve) => {
      this.#onIdle = [...(this.#onIdle ?? []), resolve]
    })
  }

  publish({ bytes, header, bodyStart, end }: FrameReader): void {
    const qos = ((header >> 1) & 3) as QoS
    if (qos > 2) throw new ProtocolError('its PUBLISH has QoS 3') // [MQTT-3.3.1-4]
    if (qos === 0 && header & DUP_FLAG) throw new ProtocolError('its PUBLISH has DUP at QoS 0') // [MQTT-3.3.1-2]
    const topicEnd = bodyStart + 2 + (((bytes[bodyStart] ?? 0) << 8) | (bytes[bodyStart + 1] ?? 0))
    const payloadStart = topicEnd + (qos > 0 ? 2 : 0)
    if (payloadStart > end) throw new ProtocolError('its packet is cut short')
    const packetId = qos > 0 ? bytes.readUInt16BE(topicEnd) : 0
    if (qos > 0 && packetId === 0) throw new ProtocolError('its packet id is 0') // [MQTT-2.3.1-1]

    this.#parts.dispatcher.messages.in++
    const route = this.#routeAt(bytes, bodyStart, topicEnd)
    const { topic, topicBytes } = route
    const payload = bytes.subarray(payloadStart, end)
    const retain = (header & RETAIN_FLAG) !== 0 && !route.isEchoPrevented
    const sender = this.#parts.session.record.principal
    const except = route.isEchoPrevented ? sender.name : undefined
    const envelope = { topic, topicBytes, payload, qos, retain, except, sender }
    this.#answer(ANSWER_BY_QOS[qos], packetId, payload.length, this.#accept(envelope, route, packetId))
  }

  release(packetId: number): void {
    const isStored = this.#unreleased?.delete(packetId) && this.#parts.session.queue
    const work = isStored ? this.#commit(new Change().remove(this.#receiptKey(packetId))) : undefined
    this.#answer(PUBCOMP, packetId, 0, work)
  }

  #routeAt(bytes: Buffer, start: number, end: number): Route {
    const { dispatcher, session } = this.#parts
    if (this.#checkedRights !== session.rights) this.#recent = []
    this.#checkedRights = session.rights
    let known = this.#recent.find(({ route }) => holdsAt(bytes, start, route.topicBytes))
    if (!known) {
      const topic = decodeString(bytes.subarray(start + 2, end))
      const fault = topicFault(topic)
      if (fault) throw new ProtocolError(fault)
      known = { route: dispatcher.routes.of(topic), isPermitted: session.rights.mayPublish(topic) }
      if (this.#recent.unshift(known) > RECENT_TOPICS) this.#recent.pop()
    } else if (known.route.generation !== dispatcher.routes.generation) {
      known.route = dispatcher.routes.of(known.route.topic)
    }
    this.#isPermitted = known.isPermitted
    return known.route
  }

  /** Returns what the acknowledgment must wait for, if anything. */
  #accept(envelope: Envelope, route: Route, packetId: number): Promise<unknown> | undefined {
    const { gate, session } = this.#parts
    if (!this.#isPermitted) {
      gate.refused(session.record.principal, 'publish', envelope.topic)
      return undefined
    }
    if (envelope.qos === 2) {
      this.#unreleased ??= new Set()
      if (this.#unreleased.has(packetId)) return undefined // [MQTT-4.3.3-2]
      this.#unreleased.add(packetId)
      if (session.queue) return this.#acceptOnce(envelope, route, packetId)
    }
    const forwarded = this.#forward(envelope, route)
    if (!concernsRouter(route)) return forwarded
    const handled = this.#intercept(envelope, route, () => {})
    return forwarded ? Promise.all([forwarded, handled]) : handled
  }

  #forward(envelope: Envelope, route: Route): Promise<void> | undefined {
    const { dispatcher } = this.#parts
    // A message that needs no storing still queues behind this client's earlier ones that do.
    if (this.#uncommitted === 0 && !dispatcher.needsStoring(envelope, route)) {
      dispatcher.deliver(envelope, route)
      return undefined
    }
    const change = new Change()
    dispatcher.stage(change, envelope, route)
    return this.#commit(change)
  }

  /** The receipt, the queued copies and what an interceptor makes of the message are all one commit. */
  async #acceptOnce(envelope: Envelope, route: Route, packetId: number): Promise<void> {
    const { dispatcher, session } = this.#parts
    const { topic, payload, sender } = envelope
    const marks = new Set<string>()
    const markOf = (name: string): string => {
      const key = observedKey(session.record.id, packetId, name)
      marks.add(key)
      return key
    }
    let isSettled = false
    const settleWith = (change: Change): Change => {
      if (isSettled) return change
      dispatcher.stage(change, envelope, dispatcher.routes.of(envelope.topic))
      for (const key of marks) change.remove(key)
      return change.put(this.#receiptKey(packetId), '').afterCommit(() => {
        isSettled = true
      })
    }
    if (concernsRouter(route)) {
      this.#isHeld = true
      try {
        // Observers go first: once an interceptor has stored the receipt, a repeat would not reach them.
        const { interceptors, observers } = route
        if (observers.length > 0) await Promise.all(observers.map((each) => each({ topic, payload, sender, markOf })))
        await this.#intercept(envelope, { interceptors, observers: [] }, settleWith)
      } finally {
        // In the same step as the commit below, or the client's next message could get between them.
        this.#isHeld = false
      }
    }
    if (!isSettled) await this.#commit(settleWith(new Change()))
  }

  #intercept(
    { topic, payload }: Envelope,
    { interceptors, observers }: Pick<Route, 'interceptors' | 'observers'>,
    settleWith: (change: Change) => void,
  ): Promise<unknown> {
    const request = { topic, payload, sender: this.#parts.session.record.principal, settleWith }
    const [only] = interceptors
    if (only && interceptors.length === 1 && observers.length === 0) return only(request)
    return Promise.all([...interceptors, ...observers].map((each) => each(request)))
  }

  #commit(change: Change): Promise<void> {
    this.#uncommitted++
    change.afterCommit(this.#committed).onFailure(this.#refused)
    return this.#parts.store.commit(change)
  }

  readonly #committed = (): void => {
    this.#uncommitted--
  }

  /** Nothing may overtake the refused message before its failure has been dealt with. */
  readonly #refused = (): void => {
    this.#uncommitted--
    this.#isRefused = true
  }

  #receiptKey(packetId: number): string {
    return receivedOf(this.#parts.session.record.id) + packetId
  }

  /** Acknowledgments keep the order of their messages [MQTT-4.6.0-2]. */
  #answer(type: number, packetId: number, size: number, work: Promise<unknown> | undefined): void {
    if (!work && (type === NO_ANSWER || this.#answers.length === 0)) {
      if (type !== NO_ANSWER) this.#parts.writer.acknowledgment(type, packetId)
      return
    }
    const answer = { type, packetId, size, isReady: !work }
    this.#answers.push(answer)
    this.#unansweredBytes += size
    work?.then(
      () => this.#finish(answer),
      (error) => {
        // What was queued behind a failed commit failed with it, so the client must send all of that again.
        this.#hasFailed ||= type !== NO_ANSWER
        this.#isRefused = false
        this.#parts.onFailure(error, type !== NO_ANSWER)
        this.#finish(answer)
      },
    )
  }

  #finish(finished: Answer): void {
    finished.isReady = true
    while (this.#answers.peek()?.isReady) {
      const { type, packetId, size } = this.#answers.shift() as Answer
      this.#unansweredBytes -= size
      if (type !== NO_ANSWER && !this.#hasFailed) this.#parts.writer.acknowledgment(type, packetId)
    }
    if (this.#onIdle && this.#answers.length === 0) for (const resolve of this.#onIdle.splice(0)) resolve()
    this.#parts.onProgress()
  }
}

function concernsRouter({ interceptors, observers }: Route): boolean {
  return interceptors.length > 0 || observers.length > 0
}

function holdsAt(bytes: Buffer, start: number, expected: Buffer): boolean {
  for (let index = expected.length - 1; index >= 0; index--) {
    if (bytes[start + index] !== expected[index]) return false
  }
  return true
}
