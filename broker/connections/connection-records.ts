import { HOUR } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { keyPart, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import { HOLDERS } from '../cluster/client-ids.js'
import type { ConnectionInfo, DisconnectReason } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Will } from '../wire/connect-packet.js'
import { type StoredWill, storedFormOf, type Wills, willOf } from './wills.js'

export const CONNECTIONS = 'connection/'
const COUNTS = 'connection-count/'
const COUNT_EXPIRY = 'connection-count'
/** A connection's record is written once. */
const RECORD_VERSION = 1
const REFRESH_AFTER_MS = 100

interface ConnectionRecord {
  info: ConnectionInfo
  will?: StoredWill | undefined
  nodeId?: string | undefined
}

interface Count {
  versionNumber: number
  forgetAt?: number
}

interface Parts {
  runtime: Runtime
  wills: Wills
  sessions: Sessions
}

/** Keeps each open connection and its will in the store, so that its end is announced even after a crash. */
export class ConnectionRecords {
  readonly connected = new Signal<[Change, ConnectionInfo]>()
  readonly disconnected = new Signal<[Change, ConnectionInfo, DisconnectReason]>()
  readonly elsewhere = new Signal<[ConnectionInfo, boolean]>()
  /** Fires for a connection of this node that the store does not have: others ended it, or a failover lost it. */
  readonly disowned = new Signal<[ConnectionInfo]>()
  readonly #parts: Parts
  /** In a cluster, this node's connections, by session identifier. */
  readonly #own = new Map<string, ConnectionInfo>()
  /** The connections of other nodes, by client id. */
  readonly #remote = new Map<string, ConnectionInfo>()
  readonly #reviews = new Turns()
  #isRefreshPlanned = false

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Ends the connections that a crash has left on record. */
  async start(): Promise<void> {
    const { store, due, cluster } = this.#parts.runtime
    due.handlers.set(COUNT_EXPIRY, (entry) => this.#forgetCount(entry))
    const review = (): Promise<void> => this.#reviews.take('', () => this.#review())
    cluster?.on<[ConnectionInfo, boolean]>('connection', ([info, isOpen]) => {
      if (this.#own.has(info.sessionIdentifier)) this.disowned.emit(info)
      else this.#noteRemote(info, isOpen)
    })
    if (cluster) store.keepFresh(review)
    await review()
  }

  remote(clientId: string): ConnectionInfo | undefined {
    return this.#remote.get(clientId)
  }

  async isOpen(sessionIdentifier: string): Promise<boolean> {
    return (await this.#parts.runtime.store.get(CONNECTIONS + sessionIdentifier)) !== undefined
  }

  async nextVersionNumber(clientId: string): Promise<number> {
    const count = await this.#parts.runtime.store.getJson<Count>(COUNTS + keyPart(clientId)).catch(() => undefined)
    return (count?.value.versionNumber ?? -1) + 1
  }

  open(change: Change, info: ConnectionInfo, will: Will | undefined): void {
    const { cluster } = this.#parts.runtime
    const record: ConnectionRecord = {
      info,
      will: will && storedFormOf(will),
      nodeId: cluster?.nodeId,
    }
    change.putJson(CONNECTIONS + info.sessionIdentifier, record)
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber })
    if (cluster) {
      this.#own.set(info.sessionIdentifier, info)
      cluster.tellWith(change, 'connection', [info, true])
    }
    this.connected.emit(change, info)
  }

  /** Commits `change`, with the announcement and the will in it. */
  close(change: Change, info: ConnectionInfo, reason: DisconnectReason, will: Will | undefined, client: object): void {
    // Another node may have announced the end already, and the session may have moved on since.
    const isShared = this.#own.delete(info.sessionIdentifier)
    if (isShared) {
      change.onFailure(() => {
        this.#parts.runtime.cluster?.tell('connection', [info, false])
        this.#refreshSoon()
      })
    }
    change.remove(CONNECTIONS + info.sessionIdentifier, isShared ? RECORD_VERSION : undefined)
    if (will) this.#parts.wills.stage(change, will, info, client)
    this.#stageEnd(change, info, reason)
    this.#parts.runtime.store.commitInBackground(change)
  }

  /** Ends a connection whose node will never do so. Of several nodes that try, one succeeds. */
  async endOrphan(info: ConnectionInfo): Promise<void> {
    const { runtime, sessions, wills } = this.#parts
    const key = CONNECTIONS + info.sessionIdentifier
    const stored = await runtime.store.getJson<ConnectionRecord>(key)
    this.#noteRemote(info, false)
    if (!stored) return
    const { nodeId } = stored.value
    const will = stored.value.will && (await wills.authorize(willOf(stored.value.will), info))
    const change = new Change().remove(key, stored.version)
    sessions.releaseOrphan(change, info.clientId, nodeId)
    if (will) wills.stage(change, will, info)
    this.#stageEnd(change, info, 'SERVER_ERROR')
    // A full store must not stop a start, since only a running server can make room.
    await runtime.store.commitOrDefer(change)
  }

  #stageEnd(change: Change, info: ConnectionInfo, reason: DisconnectReason): void {
    const { due, clock, cluster } = this.#parts.runtime
    // As on AWS, the count of a client id's connections starts again after an hour without one.
    const forgetAt = clock.now() + HOUR
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber, forgetAt })
    due.add(change, { at: forgetAt, kind: COUNT_EXPIRY, id: keyPart(info.clientId) })
    cluster?.tellWith(change, 'connection', [info, false])
    this.disconnected.emit(change, info, reason)
  }

  /** Ends the connections of nodes and runs that are gone, and notes those of the living. */
  async #review(): Promise<void> {
    const { store, cluster } = this.#parts.runtime
    const noted = [...this.#remote.values()]
    const own = [...this.#own.values()]
    await store.settled()
    // During an outage the records of new connections are still waiting to be stored.
    if (cluster && store.outage) return
    const records = (await store.list(under(CONNECTIONS))).map(jsonOf<ConnectionRecord>)
    const foreign = records.filter(({ nodeId }) => !cluster || nodeId !== cluster.nodeId)
    const check = async ({ info, nodeId = '' }: ConnectionRecord): Promise<void> => {
      // Asked again, since its end may have been heard of while the list was being read.
      if (await cluster?.members.isAlive(nodeId))
        return this.#noteRemote(info, await this.isOpen(info.sessionIdentifier))
      // Its will must not pass its last messages.
      await cluster?.caughtUp().catch(() => {})
      await this.endOrphan(info)
    }
    const listed = new Set(records.map(({ info }) => info.sessionIdentifier))
    for (const info of noted) if (!listed.has(info.sessionIdentifier)) this.#noteRemote(info, false)
    for (const info of own) if (!listed.has(info.sessionIdentifier)) this.disowned.emit(info)
    const revived = records.filter(
      ({ info, nodeId }) => cluster && nodeId === cluster.nodeId && !this.#own.has(info.sessionIdentifier),
    )
    await Promise.all([...foreign.map(check), ...revived.map(({ info }) => this.#removeAgain(info))])
  }

  /** A failover can bring back the record of a connection whose end has been announced. */
  #removeAgain(info: ConnectionInfo): Promise<void> {
    const { store, cluster } = this.#parts.runtime
    const change = new Change().remove(CONNECTIONS + info.sessionIdentifier)
    cluster?.tellWith(change, 'connection', [info, false])
    return store.commit(change)
  }

  /** Once for many connections, since every cache is read again. */
  #refreshSoon(): void {
    const { store, clock } = this.#parts.runtime
    if (this.#isRefreshPlanned || store.outage) return
    this.#isRefreshPlanned = true
    clock.after(REFRESH_AFTER_MS, () => {
      this.#isRefreshPlanned = false
      store.recovered.emit()
    })
  }

  #noteRemote(info: ConnectionInfo, isOpen: boolean): void {
    const earlier = this.#remote.get(info.clientId)
    const isKnown = earlier?.sessionIdentifier === info.sessionIdentifier
    if (isOpen === isKnown) return
    if (earlier) this.elsewhere.emit(earlier, false)
    if (isOpen) this.#remote.set(info.clientId, info)
    else this.#remote.delete(info.clientId)
    if (isOpen) this.elsewhere.emit(info, true)
  }

  async #forgetCount(entry: Due): Promise<void> {
    const { store, due } = this.#parts.runtime
    const count = await store.getJson<Count>(COUNTS + entry.id)
    const change = due.remove(new Change(), entry)
    if (count?.value.forgetAt === entry.at) change.remove(COUNTS + entry.id).remove(HOLDERS + entry.id)
    await store.commit(change)
  }
}
