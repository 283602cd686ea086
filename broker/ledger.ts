import { HOUR } from '../common/clock.js'
import { Signal } from '../common/signal.js'
import { Change } from '../persistence/change.js'
import type { Due } from '../persistence/due-index.js'
import { keyPart, under } from '../persistence/keys.js'
import type { Runtime } from '../persistence/runtime.js'
import { jsonOf } from '../persistence/store.js'
import type { Exchange } from './delivery/exchange.js'
import type { ConnectionInfo, DisconnectReason, Gate, Message } from './port.js'

const CONNECTIONS = 'connection/'
const COUNTS = 'connection-count/'
const COUNT_EXPIRY = 'connection-count'

interface ConnectionRecord {
  info: ConnectionInfo
  will?: Omit<Message, 'payload'> & { payload: string }
}

interface Count {
  versionNumber: number
  forgetAt?: number
}

interface Parts {
  runtime: Runtime
  gate: Gate
  exchange: Exchange
}

/** Keeps each open connection and its will in the store, so that its end is announced even after a crash. */
export class Ledger {
  readonly connected = new Signal<[Change, ConnectionInfo]>()
  readonly disconnected = new Signal<[Change, ConnectionInfo, DisconnectReason]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Ends the connections that the last run left open. */
  async start(): Promise<void> {
    const { store, due } = this.#parts.runtime
    due.handlers.set(COUNT_EXPIRY, (entry) => this.#forgetCount(entry))
    for (const entry of await store.list(under(CONNECTIONS))) {
      const { info, will } = jsonOf<ConnectionRecord>(entry)
      this.close(new Change(), info, 'SERVER_ERROR', will && { ...will, payload: Buffer.from(will.payload, 'base64') })
    }
    await store.settled()
  }

  async nextVersionNumber(clientId: string): Promise<number> {
    const count = await this.#parts.runtime.store.getJson<Count>(COUNTS + keyPart(clientId)).catch(() => undefined)
    return (count?.value.versionNumber ?? -1) + 1
  }

  open(change: Change, info: ConnectionInfo, will: Message | undefined): void {
    const record: ConnectionRecord = { info, will: will && { ...will, payload: will.payload.toString('base64') } }
    change.putJson(CONNECTIONS + info.sessionIdentifier, record)
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber })
    this.connected.emit(change, info)
  }

  /** Commits `change`, with the announcement and the will in it. */
  close(change: Change, info: ConnectionInfo, reason: DisconnectReason, will: Message | undefined): void {
    const { runtime, gate, exchange } = this.#parts
    const { store, due, clock } = runtime
    // As on AWS, the count of a client id's connections starts again after an hour without one.
    const forgetAt = clock.now() + HOUR
    change.remove(CONNECTIONS + info.sessionIdentifier)
    change.putJson(COUNTS + keyPart(info.clientId), { versionNumber: info.versionNumber, forgetAt })
    due.add(change, { at: forgetAt, kind: COUNT_EXPIRY, id: keyPart(info.clientId) })
    if (will && gate.rightsOf(info.principal)?.mayPublish(will.topic)) {
      exchange.announceWill(change, will, info.principal)
    }
    this.disconnected.emit(change, info, reason)
    store.commitInBackground(change)
  }

  async #forgetCount(entry: Due): Promise<void> {
    const { store, due } = this.#parts.runtime
    const count = await store.getJson<Count>(COUNTS + entry.id)
    const change = due.remove(new Change(), entry)
    if (count?.value.forgetAt === entry.at) change.remove(COUNTS + entry.id)
    await store.commit(change)
  }
}
