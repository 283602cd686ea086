import { DAY } from '../../common/clock.js'
import type { Sequence } from '../../common/ids.js'
import type { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { keyPart, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import type { Routes } from '../delivery/routes.js'
import type { Gate, Principal } from '../port.js'
import type { Subscription } from '../wire/control-checks.js'
import { freeUnreadPayloads, releasePayload } from './payloads.js'
import type { QueueSpace } from './queue-space.js'
import { NO_RIGHTS, Session, weightOfFilter } from './session.js'
import {
  contentsOf,
  entryOfKey,
  isQueueKey,
  receivedOf,
  recordKey,
  SESSION_RECORDS,
  type SessionRecord,
  subscriptionsOf,
} from './session-keys.js'
import { SessionQueue } from './session-queue.js'
import { StoredSessions } from './stored-sessions.js'

const EXPIRY = 'session-expiry'
const PURGE = 'session-purge'

interface Parts {
  runtime: Runtime
  gate: Gate
  routes: Routes
  sequence: Sequence
  space: QueueSpace
  /** By client id: whatever begins or ends a session takes its turn. */
  turns: Turns
}

/** Begins, resumes and ends sessions, and keeps their subscriptions within their owners' rights. */
export class Sessions {
  readonly #parts: Parts
  readonly #persistent: StoredSessions

  constructor(parts: Parts) {
    this.#parts = parts
    this.#persistent = new StoredSessions(parts.runtime.limits)
  }

  async start(): Promise<void> {
    const { runtime } = this.#parts
    const { store, due } = runtime
    freeUnreadPayloads(runtime)
    due.handlers.set(EXPIRY, (entry) => this.#expire(entry))
    due.handlers.set(PURGE, async (entry) => {
      await purge(store, under(contentsOf(entry.id)), (change, { key }) => {
        if (isQueueKey(key)) releasePayload(runtime, change, entryOfKey(key))
      })
      await store.commit(due.remove(new Change(), entry))
    })
    for await (const page of store.scan(under(SESSION_RECORDS))) {
      await Promise.all(page.map((entry) => this.#restore(jsonOf<SessionRecord>(entry))))
    }
    store.keepFresh(async () => {
      for (const session of this.#persistent.all()) await session.queue?.recount()
    })
  }

  stored(clientId: string): Session | undefined {
    return this.#persistent.get(clientId)
  }

  allStored(): IterableIterator<Session> {
    return this.#persistent.all()
  }

  storedFor(name: string): Session[] {
    return this.#persistent.ownedBy(name)
  }

  /** Gives a client its session, with the writes for that in `change`. */
  open(
    change: Change,
    clientId: string,
    principal: Principal,
    isClean: boolean,
  ): { session: Session; isResumed: boolean } {
    const earlier = this.#persistent.get(clientId)
    const isResumed = !isClean && earlier?.record.principal.name === principal.name
    if (!earlier && !isClean) this.#makeRoom(change, principal)
    if (earlier && !isResumed) this.#end(change, earlier)
    const session = earlier && isResumed ? earlier : this.#begin(clientId, principal, isClean)
    session.isHere = true
    if (session.queue) this.#save(change, session, null)
    return { session, isResumed }
  }

  /** The client has gone. */
  release(change: Change, session: Session): void {
    session.isHere = false
    if (this.stored(session.record.clientId) === session) this.#save(change, session, this.#parts.runtime.clock.now())
    else this.#unroute(session)
  }

  /** The node that its client was connected to has died, so any of the queue may have been sent. */
  releaseOrphan(change: Change, clientId: string): void {
    const session = this.stored(clientId)
    if (!session || session.isHere || session.record.idleSince !== null) return
    session.record.sentThrough = this.#parts.sequence.next()
    this.release(change, session)
  }

  /** Takes over what another node has stored of a session. */
  async adopt(clientId: string, record: SessionRecord | undefined, subscriptions: Subscription[]): Promise<void> {
    const { gate } = this.#parts
    const known = this.stored(clientId)
    if (known?.isHere) return
    const isSame = known !== undefined && known.record.id === record?.id
    if (isSame) this.#unroute(known)
    else if (known) this.#forget(known)
    if (!record) return
    const session = isSame ? known : this.#keep(record)
    Object.assign(session.record, { expiresAt: undefined }, record)
    session.rights = gate.rightsOf(record.principal) ?? NO_RIGHTS
    session.subscriptions.clear()
    session.subscriptionsWeight = 0
    for (const subscription of subscriptions) this.subscribe(session, subscription)
    if (!isSame) await session.queue?.recount()
  }

  async unreleasedIds(session: Session): Promise<number[]> {
    const prefix = receivedOf(session.record.id)
    const entries = await this.#parts.runtime.store.list({ ...under(prefix), keysOnly: true })
    return entries.map(({ key }) => Number(key.slice(prefix.length)))
  }

  async storeSubscription(session: Session, subscription: Subscription): Promise<void> {
    // Clients subscribe again at every reconnect.
    if (!session.queue || session.subscriptions.get(subscription.filter) === subscription.qos) return
    const { store, cluster } = this.#parts.runtime
    await store.commit(
      this.#announce(new Change(), session).putJson(subscriptionKey(session, subscription.filter), subscription),
    )
    // From the SUBACK on, every node must queue for it.
    await cluster?.sync()
  }

  /** Takes back what a SUBSCRIBE stored before it was cut off, so that the store and the session agree. */
  unstoreSubscriptions(session: Session, filters: string[]): void {
    if (filters.length === 0 || this.stored(session.record.clientId) !== session) return
    const change = new Change()
    for (const filter of filters) {
      const qos = session.subscriptions.get(filter)
      if (qos === undefined) change.remove(subscriptionKey(session, filter))
      else change.putJson(subscriptionKey(session, filter), { filter, qos })
    }
    this.#parts.runtime.store.commitInBackground(this.#announce(change, session))
  }

  subscribe(session: Session, { filter, qos }: Subscription): void {
    if (!session.subscriptions.has(filter)) session.subscriptionsWeight += weightOfFilter(filter)
    session.subscriptions.set(filter, qos)
    this.#parts.routes.subscribe(session, filter, qos)
  }

  unsubscribe(change: Change, session: Session, filter: string): void {
    if (session.subscriptions.delete(filter)) session.subscriptionsWeight -= weightOfFilter(filter)
    session.owedRetained.delete(filter)
    this.#parts.routes.unsubscribe(session, filter)
    if (session.queue) this.#announce(change, session).remove(subscriptionKey(session, filter))
  }

  /** Takes away what the session's owner may no longer have; all of it, if the owner is gone. */
  applyRights(session: Session): void {
    const { gate, runtime } = this.#parts
    const { principal, clientId } = session.record
    const rights = gate.rightsOf(principal)
    const change = new Change()
    session.rights = rights ?? NO_RIGHTS
    for (const filter of session.subscriptions.keys()) {
      if (!session.rights.maySubscribe(filter)) this.unsubscribe(change, session, filter)
    }
    if (!rights && this.stored(clientId) === session) this.#end(change, session)
    if (change.writes.length > 0) runtime.store.commitInBackground(change)
  }

  #begin(clientId: string, principal: Principal, isClean: boolean): Session {
    const record = { id: this.#parts.runtime.ids.next(), clientId, principal, idleSince: null, sentThrough: 0 }
    return isClean ? new Session(record, undefined) : this.#keep(record)
  }

  #keep(record: SessionRecord): Session {
    const earlier = this.stored(record.clientId)
    if (earlier) this.#forget(earlier)
    const session = new Session(record, new SessionQueue(this.#parts.runtime, this.#parts.space, record))
    this.#persistent.add(session)
    return session
  }

  #forget(session: Session): void {
    this.#persistent.remove(session)
    this.#unroute(session)
    session.queue?.close()
  }

  /** Firmware that puts a timestamp in its client id leaves a session behind at each start, and must still get in. */
  #makeRoom(change: Change, principal: Principal): void {
    const surplus = this.#persistent.toMakeRoomFor(principal)
    if (!surplus) return
    const { session, setting } = surplus
    const fields = { clientId: session.record.clientId, queued: session.queue?.length }
    const message = `Ended the longest-idle session of ${principal.name}, to make room for its new one (${setting})`
    this.#parts.runtime.drops.record('session_replaced', fields, message)
    this.#end(change, session)
  }

  async #restore(record: SessionRecord): Promise<void> {
    const { runtime, sequence } = this.#parts
    const session = this.#keep(record)
    const highest = (await session.queue?.recount()) ?? 0
    sequence.observe(Math.max(highest, record.sentThrough))
    for (const entry of await runtime.store.list(under(subscriptionsOf(record.id)))) {
      this.subscribe(session, jsonOf<Subscription>(entry))
    }
    // In a cluster its client may well be connected to another node.
    if (runtime.cluster && record.idleSince === null) return this.applyRights(session)
    // Its client was connected at a crash, so any of the queue may have been sent.
    if (record.idleSince === null) record.sentThrough = highest
    const idleSince = record.idleSince ?? runtime.clock.now()
    // After a crash, or a change of the setting.
    if (record.expiresAt !== this.#expiryAfter(idleSince)) {
      const change = new Change()
      this.#save(change, session, idleSince)
      runtime.store.commitInBackground(change)
    }
    this.applyRights(session)
  }

  #save(change: Change, session: Session, idleSince: number | null): void {
    const { record } = session
    const { due } = this.#parts.runtime
    if (record.expiresAt !== undefined) due.remove(change, expiryOf(record, record.expiresAt))
    record.idleSince = idleSince
    record.expiresAt = idleSince === null ? undefined : this.#expiryAfter(idleSince)
    if (record.expiresAt !== undefined) due.add(change, expiryOf(record, record.expiresAt))
    this.#announce(change, session).putJson(recordKey(record.clientId), record)
  }

  #announce(change: Change, session: Session): Change {
    const { cluster } = this.#parts.runtime
    session.localChanges++
    return cluster ? change.afterCommit(() => cluster.tell('session', session.record.clientId)) : change
  }

  #expiryAfter(idleSince: number): number {
    return Math.ceil(idleSince + this.#parts.runtime.limits.sessionExpiryDays * DAY)
  }

  #end(change: Change, session: Session): void {
    const { due, clock } = this.#parts.runtime
    const { record } = session
    this.#forget(session)
    this.#announce(change, session).remove(recordKey(record.clientId))
    if (record.expiresAt !== undefined) due.remove(change, expiryOf(record, record.expiresAt))
    due.add(change, { at: clock.now(), kind: PURGE, id: record.id })
  }

  #unroute(session: Session): void {
    for (const filter of session.subscriptions.keys()) this.#parts.routes.unsubscribe(session, filter)
  }

  async #expire(entry: Due): Promise<void> {
    const { store, due, drops } = this.#parts.runtime
    const clientId = (await store.getJson<SessionRecord>(SESSION_RECORDS + entry.id))?.value.clientId ?? ''
    await this.#parts.turns.take(clientId, () => {
      const change = due.remove(new Change(), entry)
      const session = this.stored(clientId)
      if (session?.record.expiresAt === entry.at) {
        const fields = { clientId, queued: session.queue?.length }
        drops.record('session_expired', fields, 'Ended an unused session (SIGNALBOX_SESSION_EXPIRY_DAYS)')
        this.#end(change, session)
      }
      return store.commitWhenAble(change)
    })
  }
}

function expiryOf({ clientId }: SessionRecord, at: number): Due {
  return { at, kind: EXPIRY, id: keyPart(clientId) }
}

function subscriptionKey(session: Session, filter: string): string {
  return subscriptionsOf(session.record.id) + keyPart(filter)
}
