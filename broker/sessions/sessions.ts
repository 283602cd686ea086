import { DAY, SECOND } from '../../common/clock.js'
import type { Sequence } from '../../common/ids.js'
import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { Signal } from '../../common/signal.js'
import { ANY_VERSION, Change } from '../../persistence/change.js'
import { type Due, dueKey } from '../../persistence/due-index.js'
import { keyPart, under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { hasExpired } from '../delivery/envelope.js'
import type { Gate, Principal } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'
import { freeUnreadPayloads } from './payloads.js'
import type { QueueSpace } from './queue-space.js'
import { NO_RIGHTS, Session, type SessionUpdate } from './session.js'
import { receivedOf, recordKey, SESSION_RECORDS, type SessionRecord } from './session-keys.js'
import { SessionQueue } from './session-queue.js'
import { StoredSessions } from './stored-sessions.js'
import { putSubscription, readSubscriptions, type Subscriptions } from './subscriptions.js'

const EXPIRY = 'session-expiry'
export const PURGE = 'session-purge'
const OPTIONAL_FIELDS = { expiresAt: undefined, expirySeconds: undefined, nodeId: undefined, owedRetained: undefined }

/** What a CONNECT asks for. MQTT 3's clean session is a clean start with an expiry of 0. */
export interface SessionRequest {
  clientId: string
  cleanStart: boolean
  /** Without one, the session lasts as long as the setting allows. */
  expirySeconds: number | undefined
}

interface Parts {
  runtime: Runtime
  gate: Gate
  subscriptions: Subscriptions
  sequence: Sequence
  space: QueueSpace
  /** By client id: held by whatever begins or ends a session. */
  clientMutex: KeyedMutex
}

/** Begins, resumes and ends sessions. */
export class Sessions {
  /** Fires with each change to a persistent session, as it is staged. */
  readonly updated = new Signal<[Change, SessionUpdate]>()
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
    for await (const page of store.scan(under(SESSION_RECORDS))) {
      await Promise.all(page.map((entry) => this.#restore(jsonOf<SessionRecord>(entry), entry.version)))
    }
    store.recovery.onRepair(async () => {
      const sessions = [...this.#persistent.all()]
      for (const session of sessions) this.applyRights(session)
      while (sessions.length > 0) await Promise.all(sessions.splice(0, 200).map(({ queue }) => queue?.correctCount()))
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

  /** The record whose key ends in `part`, as entries in the due index name it. */
  async recordAt(part: string): Promise<SessionRecord | undefined> {
    return (await this.#parts.runtime.store.getJson<SessionRecord>(SESSION_RECORDS + part))?.value
  }

  /** The stored session that this login would go on with. */
  resumable({ clientId, cleanStart }: SessionRequest, principal: Principal): Session | undefined {
    const session = cleanStart ? undefined : this.stored(clientId)
    if (session?.record.principal.name !== principal.name) return undefined
    // After a long stop, its client may be back before the due index has been worked off.
    return hasExpired(session.record, this.#parts.runtime.clock.now()) ? undefined : session
  }

  /** Gives a client its session, with the writes for that in `change`. */
  open(change: Change, request: SessionRequest, principal: Principal): { session: Session; isResumed: boolean } {
    const { clientId, expirySeconds } = request
    const earlier = this.stored(clientId)
    const resumed = this.resumable(request, principal)
    const isPersistent = expirySeconds !== 0
    if (!earlier && isPersistent) this.#makeRoom(change, principal)
    if (earlier && !resumed) this.#end(change, earlier)
    if (resumed) this.#claimIdle(change, resumed)
    const session = resumed ?? this.#begin(clientId, principal, isPersistent)
    Object.assign(session.record, { principal, expirySeconds })
    session.isHere = true
    session.recallOwed()
    if (session.queue) this.#save(change, session, null)
    return { session, isResumed: resumed !== undefined }
  }

  /** Adds a session whose client has not been here. The change fails if its client id has one. */
  stageIdle(change: Change, given: Omit<SessionRecord, 'idleSince'>, subscriptions: Subscription[]): void {
    const { clock, due } = this.#parts.runtime
    const record: SessionRecord = { ...given, idleSince: clock.now() }
    record.expiresAt = this.#expiryAfter(record, clock.now())
    if (record.expiresAt !== undefined) due.add(change, expiryOf(record, record.expiresAt))
    for (const subscription of subscriptions) putSubscription(change, record.id, subscription)
    this.updated.emit(change, { clientId: record.clientId, id: record.id, record, subscribed: subscriptions })
    change.putJson(recordKey(record.clientId), record, 0).afterCommit(() => {
      // Only the count of its queue can fail, and that is made again after an outage.
      this.adopt(record.clientId, record, subscriptions).catch(() => {})
    })
  }

  end(change: Change, clientId: string): void {
    const session = this.stored(clientId)
    if (session) this.#end(change, session)
  }

  /** The client has gone. */
  release(change: Change, session: Session): void {
    if (session.isHere) session.recordOwed()
    session.owedRetained.clear()
    session.isHere = false
    if (this.stored(session.record.clientId) !== session) this.#parts.subscriptions.forgetAll(session)
    else if (session.record.expirySeconds === 0) this.#end(change, session)
    else this.#save(change, session, this.#parts.runtime.clock.now())
  }

  /** The node that its client was connected to has died, so any of the queue may have been sent. */
  releaseOrphan(change: Change, clientId: string, nodeId: string | undefined): void {
    const session = this.stored(clientId)
    if (!session || session.isHere || session.record.idleSince !== null) return
    if ((session.record.nodeId ?? nodeId) !== nodeId) return
    session.record.sentThrough = this.#parts.sequence.next()
    this.release(change, session)
  }

  /** Takes over what has been stored of a session. With no subscriptions given, it keeps those that it has. */
  async adopt(clientId: string, record: SessionRecord | undefined, subscriptions?: Subscription[]): Promise<void> {
    const { gate } = this.#parts
    const known = this.stored(clientId)
    if (known?.isHere) return
    const isSame = known !== undefined && known.record.id === record?.id
    if (known && !isSame) this.#forget(known)
    if (!record) return
    const session = isSame ? known : this.#keep({ ...record })
    if (subscriptions) this.#parts.subscriptions.forgetAll(session)
    Object.assign(session.record, OPTIONAL_FIELDS, record)
    session.rights = gate.rightsOf(record.principal, clientId) ?? NO_RIGHTS
    for (const subscription of subscriptions ?? []) this.#parts.subscriptions.add(session, subscription)
    if (!isSame) this.#parts.sequence.observe((await session.queue?.recount()) ?? 0)
  }

  async unreleasedIds(session: Session): Promise<number[]> {
    const prefix = receivedOf(session.record.id)
    const entries = await this.#parts.runtime.store.list({ ...under(prefix), keysOnly: true })
    return entries.map(({ key }) => Number(key.slice(prefix.length)))
  }

  /** Takes away what the session's owner may no longer have; all of it, if the owner is gone. */
  applyRights(session: Session): void {
    const { gate, runtime } = this.#parts
    const { principal, clientId } = session.record
    // While a node reloads, its users, roles and sessions may not fit together. A repair follows.
    if (runtime.nodes.refusal && session.queue) return
    const rights = gate.rightsOf(principal, clientId)
    const change = new Change()
    this.#parts.subscriptions.setRights(change, session, rights ?? NO_RIGHTS)
    if (!rights && this.stored(clientId) === session) this.#end(change, session)
    if (change.writes.length > 0) runtime.store.commitInBackground(change)
  }

  #begin(clientId: string, principal: Principal, isPersistent: boolean): Session {
    const record = {
      id: this.#parts.runtime.ids.next(),
      clientId,
      principal,
      idleSince: null,
      sentThrough: 0,
      expirySeconds: undefined,
    }
    return isPersistent ? this.#keep(record) : new Session(record)
  }

  #keep(record: SessionRecord): Session {
    const earlier = this.stored(record.clientId)
    if (earlier) this.#forget(earlier)
    const session = new Session(record, new SessionQueue(this.#parts.runtime, this.#parts.space, record), this.updated)
    this.#persistent.add(session)
    return session
  }

  #forget(session: Session): void {
    this.#persistent.remove(session)
    this.#parts.subscriptions.forgetAll(session)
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
    // Nobody can resume one that has expired, and its entry may be gone.
    if (!hasExpired(session.record, this.#parts.runtime.clock.now())) this.#claimIdle(change, session)
    this.#end(change, session)
  }

  /** Of two nodes that end an idle session and log its client in at the same moment, one fails. */
  #claimIdle(change: Change, { record }: Session): void {
    if (record.expiresAt !== undefined)
      this.#parts.runtime.nodes.guard(change, dueKey(expiryOf(record, record.expiresAt)), ANY_VERSION)
  }

  async #restore(record: SessionRecord, version: number): Promise<void> {
    const { runtime, sequence } = this.#parts
    const session = this.#keep(record)
    const highest = (await session.queue?.recount()) ?? 0
    sequence.observe(Math.max(highest, record.sentThrough))
    for (const owed of record.owedRetained ?? []) sequence.observe(owed.sequence)
    for (const subscription of await readSubscriptions(runtime.store, record.id)) {
      this.#parts.subscriptions.add(session, subscription)
    }
    // Its client is connected to another node, or was: then it is released with the connection's record.
    if (record.nodeId !== undefined && runtime.nodes.isCluster) return this.applyRights(session)
    // Its client was connected at a crash, so any of the queue may have been sent.
    if (record.idleSince === null) record.sentThrough = highest
    const idleSince = record.idleSince ?? runtime.clock.now()
    // After a crash, or a change of the setting.
    if (record.expiresAt !== this.#expiryAfter(record, idleSince)) {
      const change = new Change()
      runtime.nodes.guard(change, recordKey(record.clientId), version)
      this.#save(change, session, idleSince)
      runtime.store.commitInBackground(change)
    }
    this.applyRights(session)
  }

  #save(change: Change, session: Session, idleSince: number | null): void {
    const { record } = session
    const { due, nodes } = this.#parts.runtime
    if (record.expiresAt !== undefined) due.remove(change, expiryOf(record, record.expiresAt))
    record.idleSince = idleSince
    record.nodeId = idleSince === null ? nodes.id : undefined
    record.expiresAt = idleSince === null ? undefined : this.#expiryAfter(record, idleSince)
    if (record.expiresAt !== undefined) due.add(change, expiryOf(record, record.expiresAt))
    session.save(change)
  }

  #expiryAfter(
    { principal, expirySeconds = Number.POSITIVE_INFINITY }: SessionRecord,
    idleSince: number,
  ): number | undefined {
    // A bridge's session ends only with the bridge.
    if (principal.kind === 'bridge') return undefined
    return Math.ceil(idleSince + Math.min(expirySeconds * SECOND, this.#parts.runtime.limits.sessionExpiryDays * DAY))
  }

  #end(change: Change, session: Session): void {
    const { due, clock } = this.#parts.runtime
    const { record } = session
    this.#forget(session)
    session.announce(change, { record: null }).remove(recordKey(record.clientId))
    if (record.expiresAt !== undefined) due.remove(change, expiryOf(record, record.expiresAt))
    due.add(change, { at: clock.now(), kind: PURGE, id: record.id })
  }

  async #expire(entry: Due): Promise<void> {
    const { store, due, drops, limits } = this.#parts.runtime
    const record = await this.recordAt(entry.id)
    const clientId = record?.clientId ?? ''
    await this.#parts.clientMutex.run(clientId, async () => {
      const change = new Change()
      const session = this.stored(clientId)
      // This node has yet to hear that its client has left, so the entry stays for the next tick.
      if (record?.expiresAt === entry.at && session?.record.expiresAt !== entry.at) return
      if (session?.record.expiresAt === entry.at) {
        const fields = { clientId, queued: session.queue?.length }
        const isAsAsked =
          (session.record.expirySeconds ?? Number.POSITIVE_INFINITY) * SECOND < limits.sessionExpiryDays * DAY
        const cause = isAsAsked ? 'its Session Expiry Interval has passed' : 'SIGNALBOX_SESSION_EXPIRY_DAYS'
        change.afterCommit(() => drops.record('session_expired', fields, `Ended an unused session (${cause})`))
        this.#claimIdle(change, session)
        this.#end(change, session)
      }
      await store.commitWhenAble(due.remove(change, entry))
    })
  }
}

function expiryOf({ clientId }: SessionRecord, at: number): Due {
  return { at, kind: EXPIRY, id: keyPart(clientId) }
}
