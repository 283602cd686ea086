import type { BrokerParts } from '../../broker/broker.js'
import type { ConnectionInfo, Disconnection, DisconnectReason } from '../../broker/port.js'
import type { Change } from '../../persistence/change.js'
import { Cache, type Page } from '../../runtime/cache.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Cluster } from '../cluster.js'

interface Closing {
  info: ConnectionInfo
  reason: DisconnectReason
  how: Disconnection
}

/** The connections that are on record, by session identifier, and the ending of those that are on other nodes. */
export class RemoteConnections extends Cache<ConnectionInfo> {
  readonly #cluster: Cluster
  readonly #parts: BrokerParts
  readonly #closings: FeedChannel<Closing>
  /** This node's, from their login until their end is stored. */
  readonly #own = new Set<string>()
  readonly #byClientId = new Map<string, ConnectionInfo>()

  constructor(cluster: Cluster, parts: BrokerParts) {
    const { runtime, connectionRecords, clients } = parts
    super(runtime)
    this.#cluster = cluster
    this.#parts = parts
    this.#closings = new FeedChannel(runtime, 'close', ({ info, reason, how }) => clients.closeHere(info, reason, how))
    const updates = new FeedChannel<{ id: string; info?: ConnectionInfo }>(runtime, 'connection')
    updates.listen(({ id, info }, { position }) => this.apply(id, info && { value: info, version: position }))
    connectionRecords.connected.listen((change, info) => {
      const { sessionIdentifier: id, principal } = info
      this.#own.add(id)
      updates.publish(change, { id, info })
      if (principal.kind === 'device') cluster.followed.hold(change, principal.name, id)
    })
    connectionRecords.disconnected.listen((change: Change, { sessionIdentifier: id, principal }) => {
      const forget = (): boolean => this.#own.delete(id)
      updates.publish(change.afterCommit(forget), { id }).onFailure(forget)
      if (principal.kind === 'device') cluster.followed.release(change, principal.name, id)
    })
  }

  start(): Promise<void> {
    const { recovery } = this.runtime.store
    recovery.onReload(() => this.load())
    recovery.onRepair(() => this.#endOrphans())
    return this.load()
  }

  withClientId(clientId: string): ConnectionInfo | undefined {
    return this.#byClientId.get(clientId)
  }

  /** Only its own node's answer matters. */
  async close(info: ConnectionInfo, reason: DisconnectReason, how: Disconnection): Promise<void> {
    const { nodeId: node = '', sessionIdentifier } = info
    this.#closings.notify({ info, reason, how }, { node })
    await this.#cluster.appliedEverywhere([node])
    if (this.get(sessionIdentifier)) await this.#parts.connectionRecords.endOrphan(info)
    // Redis has lost its record.
    if (this.get(sessionIdentifier)) await this.load()
  }

  protected async *read(): AsyncGenerator<Page<ConnectionInfo>> {
    for await (const infos of this.#parts.connectionRecords.stored())
      yield infos.map((value) => [value.sessionIdentifier, { value, version: 0 }])
  }

  protected override onChange(id: string, opened: ConnectionInfo | undefined, ended: ConnectionInfo | undefined): void {
    const { connectionRecords, clients } = this.#parts
    const info = (opened ?? ended) as ConnectionInfo
    if (this.#own.has(id)) {
      // Another node has announced its end, or a failover has lost it.
      if (!opened) void clients.closeHere(info, 'SERVER_ERROR')
      return
    }
    if (opened) this.#byClientId.set(info.clientId, info)
    else if (this.#byClientId.get(info.clientId) === info) this.#byClientId.delete(info.clientId)
    if (info.nodeId !== this.#cluster.id) connectionRecords.elsewhere.emit(info, opened !== undefined)
  }

  /** The leader ends those of nodes that have left, and each node those of its own that are no longer open. */
  async #endOrphans(): Promise<void> {
    const { id, isLeader, others } = this.#cluster
    const isOrphan = ({ nodeId = '', sessionIdentifier }: ConnectionInfo): boolean =>
      nodeId === id ? !this.#own.has(sessionIdentifier) : isLeader && !others.includes(nodeId)
    const orphans = this.all().filter(isOrphan)
    await Promise.all(orphans.map((info) => this.#parts.connectionRecords.endOrphan(info)))
  }
}
