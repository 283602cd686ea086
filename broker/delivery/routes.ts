import { TopicTree } from '../../common/topic-tree.js'
import type { Interceptor, Observer, QoS } from '../port.js'
import type { Session } from '../sessions/session.js'
import { encodeTopic, ownCopy } from './envelope.js'

export interface Target {
  session: Session
  qos: QoS
}

/** Where the messages on one topic go. */
export interface Route {
  topic: string
  topicBytes: Buffer
  targets: Target[]
  interceptors: Interceptor[]
  observers: Observer[]
  isEchoPrevented: boolean
  /** Whether a message above QoS 0 must be stored for some session. */
  reachesQueue: boolean
  /** The route holds while this equals its table's. */
  generation: number
}

/** About how many bytes of routes are remembered. */
const CACHE_BYTES = 16 * 1024 * 1024

/** Matches topics to subscriptions and interceptors, and remembers the answers until those change. */
export class Routes {
  generation = 0
  readonly #subscriptions = new TopicTree<Session, QoS>()
  readonly #interceptors = new TopicTree<Interceptor, Interceptor>()
  readonly #observers = new TopicTree<Observer, Observer>()
  readonly #withoutEcho = new TopicTree<true, true>()
  #cache = new Map<string, Route>()
  #cacheBytes = 0

  subscribe(session: Session, filter: string, qos: QoS): void {
    this.#subscriptions.set(filter, session, qos)
    this.#outdate()
  }

  unsubscribe(session: Session, filter: string): void {
    this.#subscriptions.delete(filter, session)
    this.#outdate()
  }

  intercept(filter: string, interceptor: Interceptor): void {
    this.#interceptors.set(filter, interceptor, interceptor)
    this.#outdate()
  }

  observe(filter: string, observer: Observer): () => void {
    this.#observers.set(filter, observer, observer)
    this.#outdate()
    return () => {
      this.#observers.delete(filter, observer)
      this.#outdate()
    }
  }

  preventEcho(filter: string): void {
    this.#withoutEcho.set(filter, true, true)
    this.#outdate()
  }

  of(topic: string): Route {
    const known = this.#cache.get(topic)
    if (known) return known
    const route = this.#find(topic)
    if (this.#cacheBytes > CACHE_BYTES) this.#forget()
    this.#cache.set(topic, route)
    this.#cacheBytes += 600 + 3 * topic.length + 48 * route.targets.length
    return route
  }

  #find(topic: string): Route {
    // Overlapping subscriptions get one message, at the highest of their QoS [MQTT-3.3.5-1].
    const highest = new Map<Session, QoS>()
    this.#subscriptions.match(topic, (qos, session) => {
      if (qos >= (highest.get(session) ?? 0)) highest.set(session, qos)
    })
    const targets = Array.from(highest, ([session, qos]) => ({ session, qos }))
    return {
      topic,
      topicBytes: ownCopy(encodeTopic(topic)),
      targets,
      interceptors: this.#interceptors.keysMatching(topic),
      observers: this.#observers.keysMatching(topic),
      isEchoPrevented: this.#withoutEcho.keysMatching(topic).length > 0,
      reachesQueue: targets.some(({ session, qos }) => qos > 0 && session.queue),
      generation: this.generation,
    }
  }

  #outdate(): void {
    this.generation++
    if (this.#cacheBytes > 0) this.#forget()
  }

  #forget(): void {
    this.#cache = new Map()
    this.#cacheBytes = 0
  }
}
