import { Change, lazyChange } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Request } from '../port.js'
import { observedKey, receivedOf } from '../sessions/session-keys.js'
import type { Dispatcher } from './dispatcher.js'
import { type Envelope, propertiesOf, type Sender } from './envelope.js'
import type { Route } from './routes.js'

interface Receipt {
  sessionId: string
  packetId: number
}

/** Takes one sender's messages to their subscribers and to the router, in the order in which they came. */
export class Publisher {
  /** Set when a commit fails. Nothing may overtake its message until the sender has dealt with that, and cleared this. */
  hasRefusal = false
  readonly #runtime: Runtime
  readonly #dispatcher: Dispatcher
  /** The messages whose commit is under way: above QoS 0, and at QoS 0. */
  #uncommitted = 0
  #unacknowledged = 0
  #refusals = 0

  constructor(runtime: Runtime, dispatcher: Dispatcher) {
    this.#runtime = runtime
    this.#dispatcher = dispatcher
  }

  /** Returns what an acknowledgment must wait for, if anything. */
  publish(envelope: Envelope, route: Route): Promise<unknown> | undefined {
    const forwarded = this.#forward(envelope, route)
    if (!concernsRouter(route)) return forwarded
    const handled = this.#intercept(envelope, route)
    return forwarded ? Promise.all([forwarded, handled]) : handled
  }

  /** The message is neither passed on, retained nor observed. */
  interceptOnly(envelope: Envelope, route: Route): Promise<unknown> {
    const request = this.#requestOf(envelope, () => {})
    return Promise.all(route.interceptors.map((each) => each(request)))
  }

  /**
   * For QoS 2 in a persistent session: the receipt, the queued copies and what an interceptor makes of the message are
   * all one commit. `hold` must keep the sender's next message back until the function that it returns is called.
   */
  async publishOnce(
    envelope: Envelope,
    route: Route,
    { sessionId, packetId }: Receipt,
    hold: () => () => void,
  ): Promise<void> {
    const dispatcher = this.#dispatcher
    const marks = new Set<string>()
    const markOf = (name: string): string => {
      const key = observedKey(sessionId, packetId, name)
      marks.add(key)
      return key
    }
    let isSettled = false
    const settleWith = (change: Change): Change => {
      if (isSettled) return change
      dispatcher.stage(change, envelope, dispatcher.routes.of(envelope.topic))
      for (const key of marks) change.remove(key)
      return change.put(receivedOf(sessionId) + packetId, '').afterCommit(() => {
        isSettled = true
      })
    }
    if (concernsRouter(route)) {
      const release = hold()
      try {
        const request = this.#requestOf(envelope, settleWith)
        // Observers go first: once an interceptor has stored the receipt, a repeat would not reach them.
        if (route.observers.length > 0) await Promise.all(route.observers.map((each) => each({ ...request, markOf })))
        await Promise.all(route.interceptors.map((each) => each(request)))
      } finally {
        // In the same step as the commit below, or the next message could get between them.
        release()
      }
    }
    if (!isSettled) await this.commit(settleWith(new Change()))
  }

  commit(change: Change): Promise<void> {
    this.#uncommitted++
    change.source = this
    change.afterCommit(() => this.#uncommitted--).onFailure(() => this.#refused())
    return this.#runtime.store.commit(change)
  }

  #forward(envelope: Envelope, route: Route): Promise<void> | undefined {
    // A message that needs no storing still queues behind this sender's earlier ones that do.
    if (this.#uncommitted + this.#unacknowledged === 0 && !this.#dispatcher.needsStoring(envelope, route))
      return this.#dispatcher.deliver(envelope, route)
    const change = envelope.qos > 0 ? new Change() : lazyChange(this)
    this.#dispatcher.stage(change, envelope, route)
    return envelope.qos > 0 ? this.commit(change) : this.#commitUnacknowledged(change, envelope, route)
  }

  /** Nobody would send it again, so it goes out even if the store fails, but not ahead of a message that will come again. */
  #commitUnacknowledged(change: Change, envelope: Envelope, route: Route): Promise<void> {
    const refusals = this.#refusals
    const forget = (): number => this.#unacknowledged--
    this.#unacknowledged++
    change.afterCommit(forget).onFailure(forget)
    return this.#runtime.store.commit(change).catch(() => {
      change.abandon()
      if (this.#uncommitted === 0 && this.#refusals === refusals) void this.#dispatcher.deliver(envelope, route)
    })
  }

  #intercept(envelope: Envelope, { interceptors, observers }: Route): Promise<unknown> {
    const request = this.#requestOf(envelope, () => {})
    const [only] = interceptors
    if (only && interceptors.length === 1 && observers.length === 0) return only(request)
    return Promise.all([...interceptors, ...observers].map((each) => each(request)))
  }

  #requestOf(envelope: Envelope, settleWith: Request['settleWith']): Request {
    const { topic, payload } = envelope
    const { principal, peer } = envelope.sender as Sender
    return {
      topic,
      payload,
      sender: principal,
      properties: propertiesOf(envelope, this.#runtime.clock),
      peer,
      isUnacknowledged: envelope.qos === 0,
      settleWith,
    }
  }

  #refused(): void {
    this.#uncommitted--
    this.#refusals++
    this.hasRefusal = true
  }
}

function concernsRouter({ interceptors, observers }: Route): boolean {
  return interceptors.length > 0 || observers.length > 0
}
