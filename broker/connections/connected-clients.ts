import { randomUUID } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { heapHasRoom, noMemory } from '../../common/heap.js'
import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { SmallMap } from '../../common/small-map.js'
import { quote } from '../../common/text.js'
import { lazyChange } from '../../persistence/change.js'
import { confirmAuthority } from '../../runtime/nodes.js'
import type { Runtime } from '../../runtime/runtime.js'
import {
  type Admission,
  ANONYMOUS,
  type ConnectionInfo,
  type Disconnection,
  type DisconnectReason,
  type Gate,
  type Peer,
  type Principal,
} from '../port.js'
import type { Session } from '../sessions/session.js'
import type { SessionRequest, Sessions } from '../sessions/sessions.js'
import type { Connect, Will } from '../wire/connect-packet.js'
import type { ConnectionCount, ConnectionRecords } from './connection-records.js'
import { idConflictOf, takeoverOf } from './takeovers.js'
import { type DelayedWill, mayPublish, type Wills } from './wills.js'

/** During an outage each connection leaves commits waiting in memory; this bounds them. */
const MAX_DEFERRED_COMMITS = 50_000

/** A connection, as far as a takeover needs one. */
export interface Closable {
  readonly remotePort: number | undefined
  close(reason: DisconnectReason): void
  /** From its close on. It resolves once the connection has left the connected clients. */
  readonly leaving: Promise<void> | undefined
}

/** A CONNECT whose credential has been accepted. */
export interface LoginRequest extends SessionRequest, Pick<Connect, 'will' | 'version' | 'isBridge'> {
  admission: Admission
  address: string
}

/** A client that has logged in. */
export interface ConnectedClient {
  connection: Closable
  info: ConnectionInfo
  admission: Admission
  session: Session
  isResumed: boolean
  unreleasedIds: number[] | undefined
  /** Gone after a normal DISCONNECT [MQTT-3.14.4-3]. */
  will: Will | undefined
  /** Whether its CONNACK stood for something stored: a will or a session. Its start and its end are then synced. */
  isPromised: boolean
  /** From its CONNACK until it closes. */
  peer: (Peer & { catchUp(): void }) | undefined
}

interface Parts {
  runtime: Runtime
  gate: Gate
  sessions: Sessions
  connectionRecords: ConnectionRecords
  wills: Wills
  clientMutex: KeyedMutex
}

/** The connections to the other nodes of a cluster. */
export interface OtherClients {
  connectionOf(clientId: string): ConnectionInfo | undefined
  /** Resolves once its end is stored. */
  close(info: ConnectionInfo, reason: DisconnectReason, how: Disconnection): Promise<void>
  hasNewerListener(peer: Peer, topic: string): boolean
}

/** Who is connected. Logins and takeovers of one client id happen one at a time. */
export class ConnectedClients {
  otherNodes: OtherClients | undefined
  readonly #parts: Parts
  readonly #byClientId = new Map<string, ConnectedClient>()
  /** By their principal's name, and then by client id. */
  readonly #byName = new Map<string, SmallMap<string, ConnectedClient>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get size(): number {
    return this.#byClientId.size
  }

  has(clientId: string): boolean {
    return this.#byClientId.has(clientId)
  }

  named(name: string): ConnectedClient[] {
    return [...(this.#byName.get(name)?.values() ?? [])]
  }

  get(clientId: string): ConnectedClient | undefined {
    return this.#byClientId.get(clientId)
  }

  /** Oldest first. */
  peersOf(name: string): Peer[] {
    const peers: Peer[] = []
    for (const { peer } of this.#byName.get(name)?.values() ?? []) if (peer) peers.push(peer)
    return peers
  }

  newestListener(name: string, topic: string): Peer | undefined {
    const peer = this.peersOf(name).findLast((each) => each.listensTo(topic))
    return peer && this.otherNodes?.hasNewerListener(peer, topic) ? undefined : peer
  }

  holderOf(clientId: string): Principal | undefined {
    return (this.connectionOf(clientId) ?? this.#parts.sessions.stored(clientId)?.record)?.principal
  }

  /** Closes the connection that has a client id, on any node, and returns whether there was one. */
  async close(clientId: string, reason: DisconnectReason, how: Disconnection = {}): Promise<boolean> {
    const info = this.connectionOf(clientId)
    if (info && this.has(clientId)) await this.closeHere(info, reason, how)
    else if (info) await this.otherNodes?.close(info, reason, how)
    return info !== undefined
  }

  /** Resolves once what it has left is stored. */
  async closeHere(info: ConnectionInfo, reason: DisconnectReason, how: Disconnection = {}): Promise<void> {
    const client = this.get(info.clientId)
    if (client?.info.sessionIdentifier !== info.sessionIdentifier) return
    if (how.dropWill) client.will = undefined
    if (how.endSession) client.session.record.expirySeconds = 0
    client.connection.close(reason)
    await client.connection.leaving
    await this.#settled(info.clientId)
  }

  join(connection: Closable, login: LoginRequest): Promise<ConnectedClient> {
    return this.#parts.clientMutex.run(login.clientId, () => this.#enter(connection, login))
  }

  /** A node that does not know where a session is would queue its messages, and send nothing here. */
  announceResumed({ connection, isResumed, session }: ConnectedClient): Promise<void> | undefined {
    if (!this.otherNodes || !isResumed || session.subscriptions.size === 0) return undefined
    return this.#parts.runtime.nodes.appliedEverywhere().catch(() => connection.close('SERVER_ERROR'))
  }

  async #enter(connection: Closable, login: LoginRequest): Promise<ConnectedClient> {
    const { runtime, gate, sessions, connectionRecords, wills } = this.#parts
    const { store, nodes } = runtime
    const { admission, clientId, will, address, version: protocolVersion } = login
    const { principal } = admission
    const change = lazyChange(clientId)
    change.mayUseReserve = this.#checkStore(login)
    const { earlier, count } = await this.#takeOver(clientId, principal)
    const [received, delayedWill] = sessions.stored(clientId) ? await this.#readLeftovers(login) : []
    this.#checkAdmission(admission)

    const now = runtime.clock.now()
    const info = {
      sessionIdentifier: randomUUID(),
      clientId,
      principal,
      address,
      protocolVersion,
      nodeId: nodes.id,
      versionNumber: count.next,
      isBridge: login.isBridge || undefined,
      connectedAt: now,
      takeover: takeoverOf(earlier, address, now),
    }
    const conflict = idConflictOf(info, now)
    if (conflict) runtime.drops.record('client_id_conflict', { addresses: conflict.addresses }, conflict.message)
    const { session, isResumed } = sessions.open(change, login, principal)
    if (delayedWill) wills.endDelay(change, delayedWill, isResumed)
    // The session may have ended during the reading.
    const unreleasedIds = isResumed ? received : undefined
    const isPromised = will !== undefined || change.writes.length > 0
    const client = { connection, info, admission, session, isResumed, unreleasedIds, will, isPromised, peer: undefined }
    sessions.applyRights(session)
    if (will && !mayPublish(session.rights, info, will.topic)) gate.refused(principal, 'publish', will.topic)
    this.#byClientId.set(clientId, client)
    this.#byName.set(principal.name, (this.#byName.get(principal.name) ?? new SmallMap()).set(clientId, client))
    if (isPromised) change.isLazy = false
    connectionRecords.open(change, info, will, count)
    // Until it is stored, another node could let a second client in with the same id.
    if (this.otherNodes) await store.commit(change).catch(() => connection.close('SERVER_ERROR'))
    else if (isPromised || change.isLazy || store.isBehind) await store.commitOrDefer(change)
    // Only its event needs a sync, for a subscriber's queue.
    else store.commitInBackground(change)
    return client
  }

  /** What the last connection of a stored session has left open: QoS 2 messages, and its will. */
  #readLeftovers(login: LoginRequest): Promise<[number[] | undefined, DelayedWill | undefined]> {
    const { sessions, wills } = this.#parts
    const stored = sessions.resumable(login, login.admission.principal)
    return Promise.all([stored && sessions.unreleasedIds(stored), wills.delayedFor(login.clientId)])
  }

  /** Resolves once all is stored that a client id's connections have left. */
  #settled(clientId: string): Promise<void> {
    const { runtime, sessions } = this.#parts
    if (this.otherNodes || sessions.stored(clientId)) return runtime.store.settled()
    return runtime.store.settledFor(({ source }) => source === clientId)
  }

  /** `aedesClient` is what plugins are shown as the sender of its will. */
  async leave(client: ConnectedClient, reason: DisconnectReason, aedesClient: object): Promise<void> {
    const { info, session, admission } = client
    // A withdrawn credential gets no last word.
    const will =
      client.will && admission.isValid() ? await this.#parts.wills.authorize(client.will, info, aedesClient) : undefined
    const namesakes = this.#byName.get(info.principal.name)
    namesakes?.delete(info.clientId)
    if (namesakes?.size === 0) this.#byName.delete(info.principal.name)
    this.#byClientId.delete(info.clientId)
    const change = lazyChange(info.clientId)
    this.#parts.sessions.release(change, session)
    if (client.isPromised) change.isLazy = false
    this.#parts.connectionRecords.close(change, info, reason, will, aedesClient)
  }

  /** Brings all of a principal's connections and sessions in line with its credentials and rights. */
  review(name: string): void {
    const { sessions } = this.#parts
    for (const { connection, admission, session } of this.named(name)) {
      sessions.applyRights(session)
      if (!admission.isValid()) connection.close('AUTH_ERROR')
    }
    for (const session of sessions.storedFor(name)) sessions.applyRights(session)
  }

  reviewGuests(which: { role: string } | { name: string }): void {
    if ('name' in which) {
      this.review(which.name)
      return
    }
    const sessions = [
      ...Array.from(this.#byClientId.values(), ({ session }) => session),
      ...this.#parts.sessions.allStored(),
    ]
    const guests = sessions.map(({ record }) => record.principal).filter(({ guestRole }) => guestRole === which.role)
    for (const name of new Set(guests.map((guest) => guest.name))) this.review(name)
  }

  #checkOwner(clientId: string, principal: Principal): void {
    const { gate } = this.#parts
    const holder = this.holderOf(clientId)
    // Else anyone could keep a user out, by leaving a session under its client id.
    if (holder?.name === ANONYMOUS) return
    if (holder && holder.name !== principal.name && !gate.ownsClientId(principal, clientId)) {
      throw new Refusal('conflict', `The client id ${quote(clientId)} has a session of ${holder.name}'s. Use another`)
    }
  }

  /** On any node. */
  connectionOf(clientId: string): ConnectionInfo | undefined {
    return this.get(clientId)?.info ?? this.otherNodes?.connectionOf(clientId)
  }

  /** Refuses a login that an outage stands in the way of. Returns whether it makes room in a full store. */
  #checkStore({ clientId, cleanStart, expirySeconds }: LoginRequest): boolean {
    const { store } = this.#parts.runtime
    if (!store.outage) return false
    const hasSession = this.#parts.sessions.stored(clientId) !== undefined
    if (this.otherNodes || expirySeconds !== 0) throw store.outage
    // A clean login ends the stored session of its client id.
    if (hasSession && cleanStart && store.isFull) return true
    if (hasSession || store.backlog > MAX_DEFERRED_COMMITS) throw store.outage
    return false
  }

  /** Ends the connection that has the client id [MQTT-3.1.4-3]. The count that it gives was read when there was none. */
  async #takeOver(
    clientId: string,
    principal: Principal,
  ): Promise<{ earlier?: ConnectionInfo; count: ConnectionCount }> {
    const { runtime, connectionRecords } = this.#parts
    const readCount = async (): Promise<ConnectionCount> => {
      const count = await connectionRecords.countOf(clientId)
      await confirmAuthority(runtime.nodes)
      return count
    }
    for (let earlier: ConnectionInfo | undefined; ; await this.close(clientId, 'DUPLICATE_CLIENTID')) {
      const wasHere = this.has(clientId)
      // The last writes of one that has just left decide what the new connection finds.
      await this.#settled(clientId)
      let count = await readCount()
      // It has ended on another node since the reading.
      if (count.isOpen && !this.connectionOf(clientId)) count = await readCount()
      this.#checkOwner(clientId, principal)
      const open = this.connectionOf(clientId)
      // It has left since, so its last writes have not been waited for.
      if (!open && wasHere) continue
      if (!open) return { earlier, count }
      if (earlier && runtime.store.outage) throw runtime.store.outage
      earlier = open
    }
  }

  #checkAdmission(admission: Admission): void {
    const { nodes, limits } = this.#parts.runtime
    if (nodes.refusal) throw nodes.refusal
    if (!admission.isValid()) throw new Refusal('unauthorized', 'The credential has been withdrawn')
    if (!heapHasRoom('lasting')) throw noMemory(`more than ${this.size} connections`, 'too_many_connections')
    if (this.size < limits.maxConnections) return
    const message = `The server is full, with ${this.size} connections (SIGNALBOX_MAX_CONNECTIONS)`
    throw new Refusal('too_many_connections', message)
  }
}
