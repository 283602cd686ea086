import { type Defined, SmallMap } from '../../common/small-map.js'
import { TopicTree } from '../../common/topic-tree.js'
import { sharedFilterOf } from '../../common/topics.js'
import type { Interceptor, Observer } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { Subscription } from '../wire/client-packets.js'
import { NO_BYTES } from '../wire/packets.js'
import type { Envelope } from './envelope.js'
import { RouteStamps } from './route-stamps.js'
import { type SharedGroup, SharedGroups } from './shared-groups.js'
import { type Target, targetOf } from './target.js'

/** A subscriber in this process. Unlike an observer, it hears other nodes' messages too. */
export type Listener = (envelope: Envelope) => void

/** Where the messages on one topic go. */
export interface Route {
  topic: string
  topicBytes: Buffer
  targets: readonly Target[]
  groups: readonly SharedGroup[]
  /** For sessions that have set No Local, by client id: what is left of their target for their own messages. */
  forOwn: Map<string, Target | undefined> | undefined
  interceptors: readonly Interceptor[]
  observers: readonly Observer[]
  listeners: readonly Listener[]
  /** The other nodes on which a clean session or a plugin subscribes to it. */
  nodes: readonly string[]
  isEchoPrevented: boolean
  /** Whether a message above QoS 0 may have to be stored for some session. */
  reachesQueue: boolean
  generation: number
  stamp: number
  /** Of the last client that was found to have the right to publish here. */
  permit: number
}

/** About how many bytes of routes are remembered: four topics for each of 10,000 devices. */
const CACHE_BYTES = 32 * 1024 * 1024
const SLAB_BYTES = 4096
const OUTDATED = -1
const NONE: readonly never[] = []

/** Matches topics to subscriptions and interceptors, and remembers the answers until those change. */
export class Routes {
  readonly groups = new SharedGroups()
  readonly #subscriptions = new TopicTree<Session, Subscription>()
  readonly #interceptors = new TopicTree<Interceptor, Interceptor>()
  readonly #observers = new TopicTree<Observer, Observer>()
  readonly #listeners = new TopicTree<Listener, Listener>()
  readonly #nodes = new TopicTree<string, string>()
  readonly #withoutEcho = new TopicTree<true, true>()
  readonly #stamps = new RouteStamps()
  #cache = new Map<string, Route>()
  #cacheBytes = 0
  #slab: Buffer = NO_BYTES
  #slabUsed = 0

  subscribe(session: Session, subscription: Subscription): void {
    const shared = sharedFilterOf(subscription.filter)
    if (shared) this.groups.join(session, subscription, shared)
    else this.#subscriptions.set(subscription.filter, session, subscription)
    this.outdate(subscription.filter)
  }

  unsubscribe(session: Session, filter: string): void {
    const shared = sharedFilterOf(filter)
    if (shared) this.groups.leave(session, filter, shared)
    else this.#subscriptions.delete(filter, session)
    this.outdate(filter)
  }

  intercept(filter: string, interceptor: Interceptor): () => void {
    return this.#add(this.#interceptors, filter, interceptor)
  }

  observe(filter: string, observer: Observer): () => void {
    return this.#add(this.#observers, filter, observer)
  }

  listen(filter: string, listener: Listener): () => void {
    return this.#add(this.#listeners, filter, listener)
  }

  forward(filter: string, nodeId: string): () => void {
    return this.#add(this.#nodes, filter, nodeId)
  }

  preventEcho(filter: string): void {
    this.#add(this.#withoutEcho, filter, true)
  }

  /** Has the routes of the filter's topics found again. */
  outdate(filter: string): void {
    const plain = sharedFilterOf(filter) ?? filter
    const route = this.#cache.get(plain)
    if (/[+#]/.test(plain)) this.#stamps.noteChange(plain)
    else if (route) route.generation = route.stamp = OUTDATED
  }

  isCurrent(route: Route): boolean {
    const { generation } = this.#stamps
    if (route.generation !== generation && route.stamp === this.#stamps.stampOf(route.topic))
      route.generation = generation
    return route.generation === generation
  }

  of(topic: string): Route {
    const known = this.#cache.get(topic)
    if (known && this.isCurrent(known)) return known
    if (this.#cacheBytes > CACHE_BYTES) {
      this.#cache = new Map()
      this.#cacheBytes = 0
      // Clients still hold some, which a change could no longer find.
      this.outdate('#')
    } else if (known) {
      this.#cacheBytes -= sizeOf(known)
    }
    const route = this.#find(topic, known?.topicBytes ?? this.#encode(topic))
    this.#cache.set(topic, route)
    this.#cacheBytes += sizeOf(route)
    return route
  }

  /** Remembers nothing, since most such topics are asked about once, for an event of one client. */
  hasAudience(topic: string): boolean {
    const trees = [this.#subscriptions, this.#observers, this.#listeners, this.#nodes]
    return trees.some((tree) => tree.hasMatch(topic)) || this.groups.matching(topic).length > 0
  }

  /** The subscriptions that would be given a message on a topic, less the shared ones. */
  subscriptionsFor(topic: string): { session: Session; filter: string }[] {
    const found: { session: Session; filter: string }[] = []
    this.#subscriptions.match(topic, ({ filter }, session) => found.push({ session, filter }))
    return found.filter(({ session }) => session.matchedTopicIsAllowed(topic))
  }

  /** The targets of one message: with a member of each group, and without a sender that has set No Local. */
  targetsFor(envelope: Envelope, { targets, groups, forOwn }: Route): readonly Target[] {
    const clientId = envelope.sender?.clientId
    const others =
      clientId !== undefined && forOwn?.has(clientId)
        ? targets.flatMap((target) =>
            target.session.record.clientId === clientId ? (forOwn.get(clientId) ?? []) : target,
          )
        : targets
    return groups.length === 0 ? others : [...others, ...groups.flatMap((group) => group.next(envelope) ?? [])]
  }

  #add<Value extends Defined>(tree: TopicTree<Value, Value>, filter: string, value: Value): () => void {
    tree.set(filter, value, value)
    this.outdate(filter)
    return () => {
      tree.delete(filter, value)
      this.outdate(filter)
    }
  }

  /** Topics share buffers among themselves. One each is slow to make, and Node's pool would keep old messages alive. */
  #encode(topic: string): Buffer {
    const length = Buffer.byteLength(topic)
    if (this.#slabUsed + 2 + length > this.#slab.length) {
      this.#slab = Buffer.allocUnsafeSlow(Math.max(2 + length, SLAB_BYTES))
      this.#slabUsed = 0
    }
    const bytes = this.#slab.subarray(this.#slabUsed, this.#slabUsed + 2 + length)
    this.#slabUsed += bytes.length
    bytes.write(topic, bytes.writeUInt16BE(length))
    return bytes
  }

  #find(topic: string, topicBytes: Buffer): Route {
    const matching = new SmallMap<Session, Subscription[]>()
    this.#subscriptions.match(topic, (subscription, session) => {
      if (!matching.get(session)?.push(subscription)) matching.set(session, [subscription])
    })
    const targets: Target[] = []
    let forOwn: Route['forOwn']
    for (const [session, subscriptions] of matching) {
      if (!session.matchedTopicIsAllowed(topic)) continue
      targets.push(targetOf(session, subscriptions))
      if (!subscriptions.some(({ noLocal }) => noLocal)) continue
      // [MQTT-3.8.3-3]
      const echoing = subscriptions.filter(({ noLocal }) => !noLocal)
      forOwn ??= new Map()
      forOwn.set(session.record.clientId, echoing.length > 0 ? targetOf(session, echoing) : undefined)
    }
    const groups = compact(this.groups.matching(topic))
    return {
      topic,
      topicBytes,
      targets: compact(targets),
      groups,
      forOwn,
      interceptors: compact(this.#interceptors.keysMatching(topic)),
      observers: compact(this.#observers.keysMatching(topic)),
      listeners: compact(this.#listeners.keysMatching(topic)),
      nodes: compact(this.#nodes.keysMatching(topic)),
      isEchoPrevented: this.#withoutEcho.hasMatch(topic),
      reachesQueue:
        targets.some(({ session, qos }) => qos > 0 && session.queue) || groups.some((group) => group.hasQueue),
      generation: this.#stamps.generation,
      stamp: this.#stamps.stampOf(topic),
      permit: 0,
    }
  }
}

function sizeOf({ topic, targets }: Route): number {
  return 600 + 3 * topic.length + 72 * targets.length
}

/** An array that has grown has room for 16 more, which a remembered route would keep. */
function compact<Item>(items: Item[]): readonly Item[] {
  return items.length > 0 ? items.slice() : NONE
}
