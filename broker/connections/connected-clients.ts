import { randomUUID } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Hello } from '../aedes-control.js'
import { ClientIds } from '../cluster/client-ids.js'
import type {
  Admission,
  ConnectionInfo,
  DisconnectReason,
  Gate,
  LoginAttempt,
  Message,
  Peer,
  Principal,
} from '../port.js'
import type { Session } from '../sessions/session.js'
import type { Sessions } from '../sessions/sessions.js'
import type { ConnectionRecords } from './connection-records.js'

/** During an outage each connection leaves commits waiting in memory; this bounds them. */
const MAX_DEFERRED_COMMITS = 50_000

/** A connection, as far as a takeover needs one. */
export interface Closable {
  close(reason: DisconnectReason): void
  readonly closed: Promise<DisconnectReason>
  /** Resolves once the connection has left the connected clients. */
  readonly gone: Promise<void>
}

/** A client that has logged in. */
export interface ConnectedClient {
  connection: Closable
  info: ConnectionInfo
  admission: Admission
  session: Session
  isResumed: boolean
  unreleasedIds: number[]
  will: Message | undefined
  /** From its CONNACK until it closes. */
  peer?: Peer | undefined
}

interface Parts {
  runtime: Runtime
  gate: Gate
  sessions: Sessions
  connectionRecords: ConnectionRecords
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

  named(name: string): ConnectedClient[] {
    return [...(this.#byName.get(name) ?? [])]
  }

  async join(connection: Closable, hello: Hello, attempt: LoginAttempt): Promise<ConnectedClient> {
    const { runtime, gate, sessions, connectionRecords, turns } = this.#parts
    const { store } = runtime
    // The gate may hold a login back for seconds, which a shutdown need not wait for.
    const admission = await Promise.race([gate.admit(attempt), connection.closed.then(() => undefined)])
    if (!admission) throw new Error('The connection closed before its credential had been checked')
    const { principal } = admission
    const clientId = hello.clientId || randomUUID()
    const enter = async (): Promise<ConnectedClient> => {
      this.#checkOwner(clientId, principal)
      const needsStore =
        runtime.cluster || !hello.isClean || sessions.stored(clientId) || store.backlog > MAX_DEFERRED_COMMITS
      // A clean login ends the stored session of its client id, which makes room.
      const freesSpace = store.isFull && !runtime.cluster && hello.isClean && sessions.stored(clientId) !== undefined
      if (store.outage && needsStore && !freesSpace) throw store.outage
      await this.#endEarlier(clientId)
      if (this.#clientIds) await this.#clearWay(connection, clientId)
      const stored = hello.isClean ? undefined : sessions.stored(clientId)
      const received = stored?.record.principal.name === principal.name ? await sessions.unreleasedIds(stored) : []
      const versionNumber = await connectionRecords.nextVersionNumber(clientId)
      if (!admission.isValid()) throw new Refusal('unauthorized', 'The credential has been withdrawn')
      if (this.size >= runtime.limits.maxConnections) {
        const message = `The server is full, with ${this.size} connections (SIGNALBOX_MAX_CONNECTIONS)`
        throw new Refusal('too_many_connections', message)
      }

      const change = new Change()
      change.mayUseReserve = freesSpace
      const info = { sessionIdentifier: randomUUID(), clientId, principal, address: attempt.address, versionNumber }
      const { session, isResumed } = sessions.open(change, clientId, principal, hello.isClean)
      // The session may have ended during the reading.
      const unreleasedIds = isResumed ? received : []
      const client = { connection, info, admission, session, isResumed, unreleasedIds, will: hello.will }
      sessions.applyRights(session)
      if (hello.will && !session.rights.mayPublish(hello.will.topic))
        gate.refused(principal, 'publish', hello.will.topic)
      this.#byClientId.set(clientId, client)
      this.#byName.set(principal.name, (this.#byName.get(principal.name) ?? new Set<ConnectedClient>()).add(client))
      connectionRecords.open(change, info, hello.will)
      await store.commitOrDefer(change)
      return client
    }
    if (!this.#clientIds) return turns.take(clientId, enter)
    this.#checkOwner(clientId, principal)
    const isOpenElsewhere = connectionRecords.remote(clientId) !== undefined
    const client = await this.#clientIds.take(clientId, isOpenElsewhere, () => turns.take(clientId, enter))
    // A takeover waits for this login to end, and the sync waits for that takeover.
    await Promise.race([runtime.cluster?.sync(), connection.closed])
    return client
  }

  leave(client: ConnectedClient, reason: DisconnectReason): void {
    const { info, session, admission } = client
    const namesakes = this.#byName.get(info.principal.name)
    namesakes?.delete(client)
    if (namesakes?.size === 0) this.#byName.delete(info.principal.name)
    this.#byClientId.delete(info.clientId)
    const change = new Change()
    this.#parts.sessions.release(change, session)
    // [MQTT-3.14.4-3]; and a withdrawn credential gets no last word.
    const hasWill = reason !== 'CLIENT_INITIATED_DISCONNECT' && admission.isValid()
    this.#parts.connectionRecords.close(change, info, reason, hasWill ? client.will : undefined)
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

  #checkOwner(clientId: string, principal: Principal): void {
    const { gate, sessions, connectionRecords } = this.#parts
    const holder = (
      this.#byClientId.get(clientId)?.info ??
      connectionRecords.remote(clientId) ??
      sessions.stored(clientId)?.record
    )?.principal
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

  /** [MQTT-3.1.4-2] */
  async #endEarlier(clientId: string): Promise<void> {
    const earlier = this.#byClientId.get(clientId)?.connection
    earlier?.close('DUPLICATE_CLIENTID')
    await earlier?.gone
    // Its last writes, or those of one that has just left, decide what the new connection finds.
    await this.#parts.runtime.store.settled()
  }
}
