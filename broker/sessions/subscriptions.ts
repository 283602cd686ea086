import { sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { keyPart, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf, type Store } from '../../persistence/store.js'
import type { Interests } from '../cluster/interests.js'
import type { Listener, Routes } from '../delivery/routes.js'
import type { TopicRights } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'
import { announceSession, type Session } from './session.js'
import { subscriptionsOf } from './session-keys.js'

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

/** Keeps each session's subscriptions the same in the store, in memory and in the routes. */
export class Subscriptions {
  /** In a cluster, tells the other nodes of the subscriptions that are not stored. */
  interests: Interests | undefined
  readonly #runtime: Runtime
  readonly #routes: Routes

  constructor(runtime: Runtime, routes: Routes) {
    this.#runtime = runtime
    this.#routes = routes
  }

  async store(session: Session, subscriptions: Subscription[]): Promise<void> {
    const { store, cluster } = this.#runtime
    // Clients subscribe again at every reconnect.
    const changed = subscriptions.filter(
      (each) => JSON.stringify(each) !== JSON.stringify(session.subscriptions.get(each.filter)),
    )
    if (!session.queue || changed.length === 0) return
    const change = announceSession(new Change(), session, cluster)
    for (const subscription of changed) putSubscription(change, session.record.id, subscription)
    await store.commit(change)
    // From the SUBACK on, every node must queue for it.
    await cluster?.agreeOrRefuse()
  }

  /** Takes back what a SUBSCRIBE stored before it was cut off, so that the store and the session agree. */
  unstore(session: Session, filters: string[]): void {
    const { store, cluster } = this.#runtime
    const change = new Change()
    for (const filter of filters) {
      const held = session.subscriptions.get(filter)
      if (held) putSubscription(change, session.record.id, held)
      else change.remove(keyOf(session, filter))
    }
    store.commitInBackground(announceSession(change, session, cluster))
  }

  /** Puts a subscription into effect. */
  add(session: Session, subscription: Subscription): void {
    const { filter, identifier } = subscription
    if (!session.subscriptions.has(filter)) session.subscriptionsWeight += weightOfFilter(filter)
    if (identifier) session.hasIdentifiers = true
    session.subscriptions.set(filter, subscription)
    this.#routes.subscribe(session, subscription)
    if (!session.queue && !session.otherNode) this.interests?.hold(session, subscription, session.record)
  }

  /** For a subscriber in this process. Returns the function that ends it. */
  listen(filter: string, listener: Listener): () => void {
    const end = this.#routes.listen(filter, listener)
    this.interests?.hold(listener, { filter, qos: 0 })
    return () => {
      end()
      this.interests?.release(listener, filter)
    }
  }

  /** Returns whether there was one. */
  remove(change: Change, session: Session, filter: string): boolean {
    if (session.queue) announceSession(change, session, this.#runtime.cluster).remove(keyOf(session, filter))
    return this.#drop(session, filter)
  }

  /** From memory alone. */
  forgetAll(session: Session): void {
    for (const filter of session.subscriptions.keys()) this.#drop(session, filter)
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

  #drop(session: Session, filter: string): boolean {
    if (!session.subscriptions.delete(filter)) return false
    session.subscriptionsWeight -= weightOfFilter(filter)
    session.owedRetained.delete(filter)
    this.#routes.unsubscribe(session, filter)
    this.interests?.release(session, filter, session.record)
    return true
  }
}

function keyOf(session: Session, filter: string): string {
  return subscriptionsOf(session.record.id) + keyPart(filter)
}
