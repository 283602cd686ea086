import { HOUR } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import { ANY_VERSION, Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { keyPart, under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ConnectionInfo, DisconnectReason } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Will } from '../wire/connect-packet.js'
import { type StoredWill, storedFormOf, type Wills, willOf } from './wills.js'

export const CONNECTIONS = 'connection/'
const COUNTS = 'connection-count/'
const COUNT_EXPIRY = 'connection-count'
interface ConnectionRecord {
  info: ConnectionInfo
  will?: StoredWill | undefined
}

interface Count {
  versionNumber: number
  forgetAt?: number
}

/** The number that a client id's next connection gets, and the version of the record that says so. */
export interface ConnectionCount {
  next: number
  /** Whether the last one was still open. */
  isOpen: boolean
  version: number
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
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Ends the connections that a crash has left on record. */
  async start(): Promise<void> {
    const { due, nodes } = this.#parts.runtime
    due.handlers.set(COUNT_EXPIRY, (entry) => this.#forgetCount(entry))
    if (!nodes.isLeader) return
    for await (const infos of this.stored()) {
      // A node that has just joined may not be known here yet.
      await nodes.appliedHere()
      const orphans = infos.filter(({ nodeId = '' }) => !nodes.others.includes(nodeId))
      await Promise.all(orphans.map((info) => this.endOrphan(info)))
    }
  }

  /** Those of all nodes, a page at a time. */
  async *stored(): AsyncGenerator<ConnectionInfo[]> {
    for await (const page of this.#parts.runtime.store.scan(under(CONNECTIONS)))
      yield page.map((entry) => jsonOf<ConnectionRecord>(entry).info)
  }

  async isOpen(sessionIdentifier: string): Promise<boolean> {
    return (await this.#parts.runtime.store.get(CONNECTIONS + sessionIdentifier)) !== undefined
  }

  async countOf(clientId: string): Promise<ConnectionCount> {
    const count = await this.#parts.runtime.store.getJson<Count>(COUNTS + keyPart(clientId)).catch(() => undefined)
    const isOpen = count !== undefined && count.value.forgetAt === undefined
    return { next: (count?.value.versionNumber ?? -1) + 1, isOpen, version: count?.version ?? 0 }
  }

  /** The change fails if the client id has come or gone on another node since the count was read. */
  open(change: Change, info: ConnectionInfo, will: Will | undefined, count: ConnectionCount): void {
    const record: ConnectionRecord = { info, will: will && storedFormOf(will) }
    this.#parts.runtime.nodes.guard(change, COUNTS + keyPart(info.clientId), count.version)
    change.putJson(CONNECTIONS + info.sessionIdentifier, record)
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber })
    this.connected.emit(change, info)
  }

  /** Commits `change`, with the announcement and the will in it. */
  close(change: Change, info: ConnectionInfo, reason: DisconnectReason, will: Will | undefined, client: object): void {
    // Another node may have announced the end already, and the session may have moved on since.
    this.#parts.runtime.nodes.guard(change, CONNECTIONS + info.sessionIdentifier, ANY_VERSION)
    change.remove(CONNECTIONS + info.sessionIdentifier)
    if (will) this.#parts.wills.stage(change, will, info, client)
    this.#stageEnd(change, info, reason)
    this.#parts.runtime.store.commitInBackground(change)
  }

  /** Ends a connection whose node will never do so. Of several nodes that try, one succeeds. */
  async endOrphan(info: ConnectionInfo): Promise<void> {
    const { runtime, sessions, wills } = this.#parts
    const key = CONNECTIONS + info.sessionIdentifier
    const stored = await runtime.store.getJson<ConnectionRecord>(key)
    if (!stored) return runtime.nodes.appliedHere()
    const will = stored.value.will && (await wills.authorize(willOf(stored.value.will), info))
    const change = new Change().remove(key, stored.version)
    sessions.releaseOrphan(change, info.clientId, info.nodeId)
    if (will) wills.stage(change, will, info)
    this.#stageEnd(change, info, 'SERVER_ERROR')
    // A full store must not stop a start, since only a running server can make room.
    await runtime.store.commitOrDefer(change)
  }

  #stageEnd(change: Change, info: ConnectionInfo, reason: DisconnectReason): void {
    const { due, clock } = this.#parts.runtime
    // As on AWS, the count of a client id's connections starts again after an hour without one.
    const forgetAt = clock.now() + HOUR
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber, forgetAt })
    due.add(change, { at: forgetAt, kind: COUNT_EXPIRY, id: keyPart(info.clientId) })
    this.disconnected.emit(change, info, reason)
  }

  async #forgetCount(entry: Due): Promise<void> {
    const { store, due } = this.#parts.runtime
    const count = await store.getJson<Count>(COUNTS + entry.id)
    const change = due.remove(new Change(), entry)
    if (count?.value.forgetAt === entry.at) change.remove(COUNTS + entry.id, count.version)
    await store.commit(change)
  }
}
