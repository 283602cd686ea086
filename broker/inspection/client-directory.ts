import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Page, PageRequest } from '../../common/paging.js'
import { timeOrNull } from '../../common/time.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ConnectedClients } from '../connections/connected-clients.js'
import { Connection } from '../connections/connection.js'
import type { ConnectionRecords } from '../connections/connection-records.js'
import { idConflictOf } from '../connections/takeovers.js'
import type { ConnectionInfo } from '../port.js'
import { queueOf, recordKey, SESSION_RECORDS, type SessionRecord } from '../sessions/session-keys.js'
import { readSubscriptions } from '../sessions/subscriptions.js'
import type { Subscription } from '../wire/client-packets.js'
import type { ClientFilter, ClientView } from './views.js'

const CONNECTIONS_A_TURN = 5000

interface Parts {
  runtime: Runtime
  clients: ConnectedClients
  connectionRecords: ConnectionRecords
  connections: ReadonlySet<Connection>
}

interface Row {
  clientId: string
  /** When it came, or left. */
  at: number
}

function latestFirst(a: Row, b: Row): number {
  return b.at - a.at || (a.clientId < b.clientId ? -1 : 1)
}

function subscriptionView({ filter, qos }: Subscription): ClientView['subscriptions'][number] {
  return { filter, qos }
}

/** Lists connections and stored sessions. Only those on the page are described, each by the node that has it. */
export class ClientDirectory {
  readonly #parts: Parts
  readonly #live: NodeQuery<string[], ClientView[]>

  constructor(parts: Parts) {
    this.#parts = parts
    this.#live = new NodeQuery(parts.runtime, 'clients', (ids) => ids.flatMap((id) => this.#describeHere(id) ?? []))
  }

  async list({ connected, where }: ClientFilter, { offset, limit }: PageRequest): Promise<Page<ClientView>> {
    const { store } = this.#parts.runtime
    await store.settled()
    const open = new Set<string>()
    const present: Row[] = []
    const absent: Row[] = []
    for await (const infos of this.#connections()) {
      for (const info of infos) {
        const { clientId, connectedAt: at = 0 } = info
        if (connected !== false && !open.has(clientId) && where(info)) present.push({ clientId, at })
        open.add(clientId)
      }
      await nextTurn()
    }
    for await (const page of connected ? [] : store.scan(under(SESSION_RECORDS))) {
      for (const record of page.map(jsonOf<SessionRecord>)) {
        const { clientId, idleSince } = record
        if (!open.has(clientId) && where(record)) absent.push({ clientId, at: idleSince ?? 0 })
      }
      await nextTurn()
    }
    const rows = present.sort(latestFirst).concat(absent.sort(latestFirst))
    const items = await this.#describe(rows.slice(offset, offset + limit).map(({ clientId }) => clientId))
    return { items, total: rows.length }
  }

  async get(clientId: string): Promise<ClientView | undefined> {
    await this.#parts.runtime.store.settled()
    return (await this.#describe([clientId]))[0]
  }

  async *#connections(): AsyncGenerator<ConnectionInfo[]> {
    const { runtime, connections, connectionRecords } = this.#parts
    if (runtime.nodes.isCluster) return yield* connectionRecords.stored()
    const all = [...connections]
    while (all.length > 0) yield all.splice(-CONNECTIONS_A_TURN).flatMap(({ active }) => active?.info ?? [])
  }

  async #describe(clientIds: string[]): Promise<ClientView[]> {
    const live = new Map((await this.#live.ask(clientIds)).flat().map((view) => [view.clientId, view]))
    const views = await Promise.all(clientIds.map((id) => live.get(id) ?? this.#describeStored(id)))
    return views.filter((view) => view !== undefined)
  }

  #describeHere(clientId: string): ClientView | undefined {
    const connection = this.#parts.clients.get(clientId)?.connection
    if (!(connection instanceof Connection && connection.active)) return undefined
    const { info, session, outbox } = connection.active
    return {
      clientId,
      principal: info.principal.name,
      principalKind: info.principal.kind,
      connected: true,
      persistent: session.queue !== undefined,
      address: info.address,
      protocolVersion: info.protocolVersion ?? null,
      transport: connection.transport,
      connectedAt: timeOrNull(info.connectedAt),
      disconnectedAt: null,
      keepalive: connection.keepAliveSeconds,
      subscriptions: Array.from(session.subscriptions.values(), subscriptionView),
      ...outbox.depth,
      idConflict: idConflictOf(info, this.#parts.runtime.clock.now()) ?? null,
      node: this.#parts.runtime.nodes.id ?? null,
    }
  }

  async #describeStored(clientId: string): Promise<ClientView | undefined> {
    const { store } = this.#parts.runtime
    const record = (await store.getJson<SessionRecord>(recordKey(clientId)))?.value
    if (!record) return undefined
    const subscriptions = await readSubscriptions(store, record.id)
    return {
      clientId,
      principal: record.principal.name,
      principalKind: record.principal.kind,
      connected: false,
      persistent: true,
      ...{ address: null, protocolVersion: null, transport: null, connectedAt: null },
      disconnectedAt: timeOrNull(record.idleSince),
      keepalive: null,
      subscriptions: subscriptions.map(subscriptionView),
      queued: await store.count(under(queueOf(record.id))),
      inFlight: 0,
      idConflict: null,
      node: null,
    }
  }
}
