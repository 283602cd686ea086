import { randomUUID } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import { ClientIds } from '../cluster/client-ids.js'
import {
  type Admission,
  ANONYMOUS,
  type ConnectionInfo,
  type DisconnectReason,
  type Gate,
  type Peer,
  type Principal,
} from '../port.js'
import type { Session } from '../sessions/session.js'
import type { SessionRequest, Sessions } from '../sessions/sessions.js'
import type { Connect, Will } from '../wire/connect-packet.js'
import type { ConnectionRecords } from './connection-records.js'
import { idConflictOf, takeoverOf } from './takeovers.js'
import { mayPublish, type Wills } from './wills.js'

/** During an outage each connection leaves commits waiting in memory; this bounds them. */
const MAX_DEFERRED_COMMITS = 50_000

/** A connection, as far as a takeover needs one. */
export interface Closable {
  close(reason: DisconnectReason): void
  readonly closed: Promise<DisconnectReason>
  /** Resolves once the connection has left the connected clients. */
  readonly gone: Promise<void>
}

/** A CONNECT whose credential has been accepted. */
export interface Login extends SessionRequest, Pick<Connect, 'will' | 'version' | 'isBridge'> {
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
  unreleasedIds: number[]
  /** Gone after a normal DISCONNECT [MQTT-3.14.4-3]. */
  will: Will | undefined
  /** From its CONNACK until it closes. */
  peer?: (Peer & { catchUp(): void }) | undefined
}

interface Parts {
  runtime: Runtime
  gate: Gate
  sessions: Sessions
  connectionRecords: ConnectionRecords
  wills: Wills
  turns: Turns
}

/** Who is connected. Logins and takeovers of one client id happen one at a time. */
export class ConnectedClients {
  readonly #parts: Parts
  readonly #clientIds: ClientIds | undefined
  readonly #byClientId = new Map<string, ConnectedClient>()
  readonly #byName = new Map<string, Set<ConnectedClient>>()

  constructor(parts: Parts) {
    const { cluster, store } = parts.runtime
    this.#parts = parts
    this.#clientIds = cluster && new ClientIds(cluster, store)
  }

  start(): void {
    this.#parts.connectionRecords.disowned.listen(({ clientId, sessionIdentifier }) => {
      const client = this.#byClientId.get(clientId)
      if (client?.info.sessionIdentifier === sessionIdentifier) client.connection.close('SERVER_ERROR')
    })
    this.#clientIds?.start((clientId) =>
      this.#parts.turns.take(clientId, async () => {
        if (!(await this.#clientIds?.isOurs(clientId))) await this.#endEarlier(clientId)
      }),
    )
  }

  get size(): number {
    return this.#byClientId.size
  }

  has(clientId: string): boolean {
    return this.#byClientId.has(clientId)
  }

  named(name: string): ConnectedClient[] {
    return [...(this.#byName.get(name) ?? [])]
  }

  get(clientId: string): ConnectedClient | undefined {
    return this.#byClientId.get(clientId)
  }

  holderOf(clientId: string): Principal | undefined {
    const { sessions, connectionRecords } = this.#parts
    return (this.get(clientId)?.info ?? connectionRecords.remote(clientId) ?? sessions.stored(clientId)?.record)
      ?.principal
  }

  async join(connection: Closable, login: Login): Promise<ConnectedClient> {
    const { runtime, gate, sessions, connectionRecords, wills, turns } = this.#parts
    const { store } = runtime
    const { admission, clientId, cleanStart, will, address, version: protocolVersion } = login
    const { principal } = admission
    const elsewhere = connectionRecords.remote(clientId)
    const enter = async (): Promise<ConnectedClient> => {
      this.#checkOwner(clientId, principal)
      const isClean = cleanStart && login.expirySeconds === 0
      const needsStore =
        runtime.cluster ||
        login.expirySeconds !== 0 ||
        sessions.stored(clientId) ||
        store.backlog > MAX_DEFERRED_COMMITS
      // A clean login ends the stored session of its client id, which makes room.
      const freesSpace = store.isFull && !runtime.cluster && isClean && sessions.stored(clientId) !== undefined
      if (store.outage && needsStore && !freesSpace) throw store.outage
      const takeover = takeoverOf(this.get(clientId)?.info ?? elsewhere, address, runtime.clock.now())
      await this.#endEarlier(clientId)
      if (this.#clientIds) await this.#clearWay(connection, clientId)
      const stored = sessions.resumable(login, principal)
      const [received, delayedWill] = await Promise.all([
        stored ? sessions.unreleasedIds(stored) : [],
        wills.delayedFor(clientId),
      ])
      const versionNumber = await connectionRecords.nextVersionNumber(clientId)
      if (runtime.cluster?.refusal) throw runtime.cluster.refusal
      if (!admission.isValid()) throw new Refusal('unauthorized', 'The credential has been withdrawn')
      if (this.size >= runtime.limits.maxConnections) {
        const message = `The server is full, with ${this.size} connections (SIGNALBOX_MAX_CONNECTIONS)`
        throw new Refusal('too_many_connections', message)
      }

      const change = new Change()
      change.mayUseReserve = freesSpace
      const isBridge = login.isBridge || undefined
      const info = {
        sessionIdentifier: randomUUID(),
        clientId,
        principal,
        address,
        versionNumber,
        protocolVersion,
        nodeId: runtime.cluster?.nodeId,
        isBridge,
        connectedAt: runtime.clock.now(),
        takeover,
      }
      const conflict = idConflictOf(info, info.connectedAt)
      if (conflict) runtime.drops.record('client_id_conflict', { addresses: conflict.addresses }, conflict.message)
      const { session, isResumed } = sessions.open(change, login, principal)
      if (delayedWill) wills.endDelay(change, delayedWill, isResumed)
      // The session may have ended during the reading.
      const unreleasedIds = isResumed ? received : []
      const client = { connection, info, admission, session, isResumed, unreleasedIds, will }
      sessions.applyRights(session)
      if (will && !mayPublish(session.rights, info, will.topic)) gate.refused(principal, 'publish', will.topic)
      this.#byClientId.set(clientId, client)
      this.#byName.set(principal.name, (this.#byName.get(principal.name) ?? new Set<ConnectedClient>()).add(client))
      connectionRecords.open(change, info, will)
      // Stored after an outage, a login could undo what another node has done with the session meanwhile.
      if (runtime.cluster) await store.commit(change).catch(() => connection.close('SERVER_ERROR'))
      else await store.commitOrDefer(change)
      return client
    }
    if (!this.#clientIds) return turns.take(clientId, enter)
    this.#checkOwner(clientId, principal)
    const client = await this.#clientIds.take(clientId, elsewhere !== undefined, () => turns.take(clientId, enter))
    // A takeover waits for this login to end, and the sync waits for that takeover.
    const agreed = client.session.queue ? runtime.cluster?.agree() : runtime.cluster?.sync()
    // A node that does not know where a persistent session is would queue for it, and send nothing here.
    if ((await Promise.race([agreed, connection.closed])) === false) connection.close('SERVER_ERROR')
    return client
  }

  /** `aedesClient` is what plugins are shown as the sender of its will. */
  async leave(client: ConnectedClient, reason: DisconnectReason, aedesClient: object): Promise<void> {
    const { info, session, admission } = client
    // A withdrawn credential gets no last word.
    const will =
      client.will && admission.isValid() ? await this.#parts.wills.authorize(client.will, info, aedesClient) : undefined
    const namesakes = this.#byName.get(info.principal.name)
    namesakes?.delete(client)
    if (namesakes?.size === 0) this.#byName.delete(info.principal.name)
    this.#byClientId.delete(info.clientId)
    const change = new Change()
    this.#parts.sessions.release(change, session)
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

  async #clearWay(connection: Closable, clientId: string): Promise<void> {
    const { connectionRecords } = this.#parts
    if (!(await this.#clientIds?.isOurs(clientId))) {
      connection.close('DUPLICATE_CLIENTID')
      throw new Refusal('conflict', 'A later login on another node has taken its client id')
    }
    const orphan = connectionRecords.remote(clientId)
    if (orphan) await connectionRecords.endOrphan(orphan)
  }

  /** [MQTT-3.1.4-3] */
  async #endEarlier(clientId: string): Promise<void> {
    const earlier = this.#byClientId.get(clientId)?.connection
    earlier?.close('DUPLICATE_CLIENTID')
    await earlier?.gone
    // Its last writes, or those of one that has just left, decide what the new connection finds.
    await this.#parts.runtime.store.settled()
  }
}
