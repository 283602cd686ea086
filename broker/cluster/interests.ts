import { sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { Routes } from '../delivery/routes.js'
import type { Gate, TopicRights } from '../port.js'
import { NO_RIGHTS, Session } from '../sessions/session.js'
import type { SessionRecord } from '../sessions/session-keys.js'
import type { Subscription } from '../wire/client-packets.js'

/** A filter, or a member of a group. The node that takes a message chooses the member, so it must know them all. */
type Interest = string | [SessionRecord, Subscription]

interface Own {
  interest: Interest
  holders: Set<object>
  /** Whether every other node is known to have it. */
  isAgreed: boolean
}

interface Parts {
  cluster: Cluster
  store: Store
  gate: Gate
  routes: Routes
  subscriptions: {
    add(session: Session, subscription: Subscription): void
    forgetAll(session: Session): void
    setRights(change: Change, session: Session, rights: TopicRights): void
  }
}

/** What the clean sessions and plugins of each node subscribe to. It is stored nowhere, so the nodes tell each other. */
export class Interests {
  readonly #parts: Parts
  readonly #own = new Map<string, Own>()
  /** By node and then by key: the function that takes one out of the routes. */
  readonly #foreign = new Map<string, Map<string, () => void>>()
  readonly #standIns = new Set<Session>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    const { cluster, store, gate } = this.#parts
    const all = (): [string, Interest][] => Array.from(this.#own, ([key, { interest }]) => [key, interest])
    cluster.on<[string, Interest?]>('interest', ([key, interest], from) => this.#note(from, key, interest))
    cluster.on<[string, Interest][]>('interests', (list, from) => this.#replace(from, list))
    cluster.on('interests-wanted', (_, from) => cluster.tell('interests', all(), from))
    cluster.members.left.listen((nodeId) => this.#replace(nodeId, []))
    gate.changed.listen(() => this.#applyRights())
    gate.guestsChanged.listen(() => this.#applyRights())
    store.recovered.listen(() => {
      cluster.tell('interests', all())
      cluster.tell('interests-wanted', null)
    })
    cluster.tell('interests-wanted', null)
    await cluster.agreeOrRefuse()
  }

  /** `record` is that of the session, if the subscriber has one. */
  hold(holder: object, subscription: Subscription, record?: SessionRecord): Own {
    const key = keyOf(subscription.filter, record)
    const interest: Interest = record && key !== subscription.filter ? [record, subscription] : key
    const own = this.#own.get(key) ?? { interest: '', holders: new Set(), isAgreed: false }
    own.holders.add(holder)
    this.#own.set(key, own)
    if (own.interest !== interest) this.#parts.cluster.tell('interest', [key, interest])
    own.interest = interest
    return own
  }

  /** Like `hold`, and resolves once messages from every node will come. */
  async holdEverywhere(holder: object, subscription: Subscription, record: SessionRecord): Promise<void> {
    const own = this.hold(holder, subscription, record)
    if (own.isAgreed && typeof own.interest === 'string') return
    await this.#parts.cluster.agreeOrRefuse()
    own.isAgreed = true
  }

  release(holder: object, filter: string, record?: SessionRecord): void {
    const key = keyOf(filter, record)
    const holders = this.#own.get(key)?.holders
    if (!holders?.delete(holder) || holders.size > 0) return
    this.#own.delete(key)
    this.#parts.cluster.tell('interest', [key])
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
    else if (typeof interest === 'string') known.set(key, this.#parts.routes.forward(interest, nodeId))
    else known.set(key, this.#addStandIn(nodeId, ...interest))
    if (known.size > 0) this.#foreign.set(nodeId, known)
    else this.#foreign.delete(nodeId)
  }

  #addStandIn(nodeId: string, record: SessionRecord, subscription: Subscription): () => void {
    const { gate, subscriptions } = this.#parts
    const session = new Session({ ...record, nodeId }, undefined)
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
