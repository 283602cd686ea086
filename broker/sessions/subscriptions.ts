import { sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { keyPart, under } from '../../persistence/keys.js'
import { jsonOf, type Store } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Listener, Routes } from '../delivery/routes.js'
import type { TopicRights } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'
import type { Session } from './session.js'
import { type SessionRecord, subscriptionsOf } from './session-keys.js'

/** How many times a filter counts against the limit on subscriptions, since a long or deep one takes more memory. */
export function weightOfFilter(filter: string): number {
  return Math.ceil(Math.max(filter.length / 256, filter.split('/').length / 16))
}

/** A shared subscription needs the rights of its filter. */
export function maySubscribe({ rights }: Session, filter: string): boolean {
  return rights.maySubscribe(sharedFilterOf(filter) ?? filter)
}

export function putSubscription(change: Change, sessionId: string, subscription: Subscription): Change {
  return change.putJson(subscriptionsOf(sessionId) + keyPart(subscription.filter), subscription)
}

export async function readSubscriptions(store: Store, sessionId: string): Promise<Subscription[]> {
  return (await store.list(under(subscriptionsOf(sessionId)))).map(jsonOf<Subscription>)
}

/** Tells the other nodes of a cluster of the subscriptions that are not stored. */
export interface OtherSubscribers {
  /** `record` is that of the session, if the subscriber has one. */
  hold(holder: object, subscription: Subscription, record?: SessionRecord): void
  /** Like `hold`, and resolves once messages from every node will come. */
  holdEverywhere(holder: object, subscription: Subscription, record: SessionRecord): Promise<void>
  release(holder: object, filter: string, record?: SessionRecord): void
}

/** Keeps each session's subscriptions the same in the store, in memory and in the routes. */
export class Subscriptions {
  otherNodes: OtherSubscribers | undefined
  /** A SUBACK waits for what this returns. */
  onSubscribing: ((record: SessionRecord, filters: string[]) => Promise<void> | undefined) | undefined
  readonly #runtime: Runtime
  readonly #routes: Routes

  constructor(runtime: Runtime, routes: Routes) {
    this.#runtime = runtime
    this.#routes = routes
  }

  /** Sees to it that new subscriptions will hold, through a crash and on every node, and then calls `takeEffect`. */
  async secure(session: Session, subscriptions: Subscription[], takeEffect: () => void): Promise<void> {
    const interests = session.queue ? undefined : this.otherNodes
    try {
      const telling = this.onSubscribing?.(
        session.record,
        subscriptions.map(({ filter }) => filter),
      )
      if (telling) await telling
      if (session.queue) await this.#store(session, subscriptions)
      else if (interests)
        await Promise.all(subscriptions.map((each) => interests.holdEverywhere(subscriptions, each, session.record)))
      takeEffect()
    } finally {
      for (const { filter } of subscriptions) interests?.release(subscriptions, filter, session.record)
    }
  }

  async #store(session: Session, subscriptions: Subscription[]): Promise<void> {
    const { store, nodes } = this.#runtime
    // Clients subscribe again at every reconnect.
    const changed = subscriptions.filter(
      (each) => JSON.stringify(each) !== JSON.stringify(session.subscriptions.get(each.filter)),
    )
    if (changed.length === 0) return
    const change = session.announce(new Change(), { subscribed: changed })
    for (const subscription of changed) putSubscription(change, session.record.id, subscription)
    await store.commit(change)
    // From the SUBACK on, every node must queue for it.
    await nodes.appliedEverywhere()
  }

  /** Takes back what a SUBSCRIBE stored before it was cut off, so that the store and the session agree. */
  unstore(session: Session, filters: string[]): void {
    const subscribed = filters.flatMap((filter) => session.subscriptions.get(filter) ?? [])
    const change = session.announce(new Change(), { unsubscribed: filters, subscribed })
    for (const filter of filters) change.remove(keyOf(session, filter))
    for (const held of subscribed) putSubscription(change, session.record.id, held)
    this.#runtime.store.commitInBackground(change)
  }

  /** Puts a subscription into effect. */
  add(session: Session, subscription: Subscription): void {
    const { filter, identifier } = subscription
    if (!session.subscriptions.has(filter)) session.subscriptionsWeight += weightOfFilter(filter)
    if (identifier) session.hasIdentifiers = true
    session.subscriptions.set(filter, subscription)
    this.#routes.subscribe(session, subscription)
    if (!session.queue && !session.otherNode) this.otherNodes?.hold(session, subscription, session.record)
  }

  /** For a subscriber in this process. Returns the function that ends it. */
  listen(filter: string, listener: Listener): () => void {
    const end = this.#routes.listen(filter, listener)
    this.otherNodes?.hold(listener, { filter, qos: 0 })
    return () => {
      end()
      this.otherNodes?.release(listener, filter)
    }
  }

  /** Returns whether there was one. */
  remove(change: Change, session: Session, filter: string): boolean {
    if (session.queue) session.announce(change, { unsubscribed: [filter] }).remove(keyOf(session, filter))
    return this.drop(session, filter)
  }

  /** From memory alone. */
  forgetAll(session: Session): void {
    for (const filter of session.subscriptions.keys()) this.drop(session, filter)
  }

  /** Removes the subscriptions that no longer fit. */
  setRights(change: Change, session: Session, rights: TopicRights): void {
    const changesRoutes = rights !== session.rights && (rights.grantsBroadFilters || session.rights.grantsBroadFilters)
    session.rights = rights
    for (const filter of session.subscriptions.keys()) {
      if (!maySubscribe(session, filter)) this.remove(change, session, filter)
      else if (changesRoutes) this.#routes.outdate(filter)
    }
  }

  /** From memory alone. */
  drop(session: Session, filter: string): boolean {
    if (!session.subscriptions.delete(filter)) return false
    session.subscriptionsWeight -= weightOfFilter(filter)
    session.owedRetained.delete(filter)
    this.#routes.unsubscribe(session, filter)
    this.otherNodes?.release(session, filter, session.record)
    return true
  }
}

function keyOf(session: Session, filter: string): string {
  return subscriptionsOf(session.record.id) + keyPart(filter)
}
