import type { BrokerParts } from '../../broker/broker.js'
import { NO_RIGHTS, Session } from '../../broker/sessions/session.js'
import type { SessionRecord } from '../../broker/sessions/session-keys.js'
import type { OtherSubscribers } from '../../broker/sessions/subscriptions.js'
import type { Subscription } from '../../broker/wire/client-packets.js'
import { sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Cluster } from '../cluster.js'

/** A filter, or a member of a group. The node that takes a message chooses the member, so it must know them all. */
type Interest = string | [SessionRecord, Subscription]

interface Own {
  interest: Interest
  holders: Set<object>
  /** Whether every other node is known to have it. */
  isAgreed: boolean
}

/** One that begins or ends, all of a node's, or the wish for those. */
type Update = { key: string; interest?: Interest } | { all: [string, Interest][]; wantsAll: boolean }

/** What the clean sessions and plugins of each node subscribe to. It is stored nowhere, so the nodes tell each other. */
export class Interests implements OtherSubscribers {
  readonly #cluster: Cluster
  readonly #parts: BrokerParts
  readonly #updates: FeedChannel<Update>
  readonly #own = new Map<string, Own>()
  /** By node and then by key: the function that takes one out of the routes. */
  readonly #foreign = new Map<string, Map<string, () => void>>()
  readonly #standIns = new Set<Session>()

  constructor(cluster: Cluster, parts: BrokerParts) {
    this.#cluster = cluster
    this.#parts = parts
    this.#updates = new FeedChannel(parts.runtime, 'interest', (update, { from = '' }) => {
      if ('key' in update) return this.#note(from, update.key, update.interest)
      this.#replace(from, update.all)
      if (!update.wantsAll) return
      // It outlasts an outage, as the answer to the barrier behind the question does.
      const change = new Change()
      change.mayUseReserve = true
      this.#updates.post(change, { all: this.#all(), wantsAll: false }, { node: from })
      parts.runtime.store.commitInBackground(change)
    })
  }

  start(): Promise<void> {
    const { runtime, gate } = this.#parts
    const exchange = (): Promise<void> => {
      this.#updates.notify({ all: this.#all(), wantsAll: true })
      return this.#cluster.appliedEverywhere()
    }
    this.#cluster.members.changed.listen((nodeId, hasJoined) => hasJoined || this.#replace(nodeId, []))
    gate.changed.listen(() => this.#applyRights())
    gate.guestsChanged.listen(() => this.#applyRights())
    runtime.store.recovery.onReload(exchange)
    return exchange()
  }

  hold(holder: object, subscription: Subscription, record?: SessionRecord): Own {
    const key = keyOf(subscription.filter, record)
    const interest: Interest = record && key !== subscription.filter ? [record, subscription] : key
    const own = this.#own.get(key) ?? { interest: '', holders: new Set(), isAgreed: false }
    own.holders.add(holder)
    this.#own.set(key, own)
    if (own.interest !== interest) this.#updates.notify({ key, interest })
    own.interest = interest
    return own
  }

  async holdEverywhere(holder: object, subscription: Subscription, record: SessionRecord): Promise<void> {
    const own = this.hold(holder, subscription, record)
    if (own.isAgreed && typeof own.interest === 'string') return
    // Again, since an outage may have taken an earlier holder's word of it.
    if (own.holders.size > 1) this.#updates.notify({ key: keyOf(subscription.filter, record), interest: own.interest })
    // Nothing is promised at QoS 0, so there a silent node does not matter.
    await this.#cluster.appliedEverywhere(subscription.qos === 0 ? 'responsive' : undefined)
    own.isAgreed ||= subscription.qos > 0
  }

  release(holder: object, filter: string, record?: SessionRecord): void {
    const key = keyOf(filter, record)
    const holders = this.#own.get(key)?.holders
    if (!holders?.delete(holder) || holders.size > 0) return
    this.#own.delete(key)
    this.#updates.notify({ key })
  }

  #all(): [string, Interest][] {
    return Array.from(this.#own, ([key, { interest }]) => [key, interest])
  }

  #replace(nodeId: string, list: [string, Interest][]): void {
    const kept = new Set(list.map(([key]) => key))
    for (const key of this.#foreign.get(nodeId)?.keys() ?? []) if (!kept.has(key)) this.#note(nodeId, key, undefined)
    for (const [key, interest] of list) this.#note(nodeId, key, interest)
  }

  #note(nodeId: string, key: string, interest: Interest | undefined): void {
    const known = this.#foreign.get(nodeId) ?? new Map<string, () => void>()
    if (typeof interest === 'string' && known.has(key)) return
    known.get(key)?.()
    if (interest === undefined) known.delete(key)
    else if (typeof interest === 'string') known.set(key, this.#parts.dispatcher.routes.forward(interest, nodeId))
    else known.set(key, this.#addStandIn(nodeId, ...interest))
    if (known.size > 0) this.#foreign.set(nodeId, known)
    else this.#foreign.delete(nodeId)
  }

  #addStandIn(nodeId: string, record: SessionRecord, subscription: Subscription): () => void {
    const { gate, subscriptions } = this.#parts
    const session = new Session({ ...record, nodeId })
    session.rights = gate.rightsOf(record.principal, record.clientId) ?? NO_RIGHTS
    subscriptions.add(session, subscription)
    this.#standIns.add(session)
    return () => {
      subscriptions.forgetAll(session)
      this.#standIns.delete(session)
    }
  }

  #applyRights(): void {
    const { gate, subscriptions } = this.#parts
    for (const session of this.#standIns) {
      const { principal, clientId } = session.record
      subscriptions.setRights(new Change(), session, gate.rightsOf(principal, clientId) ?? NO_RIGHTS)
    }
  }
}

function keyOf(filter: string, record: SessionRecord | undefined): string {
  return record && sharedFilterOf(filter) ? `${filter}\0${record.id}` : filter
}
