import type { BrokerPort } from '../../broker/port.js'
import type { Cancel } from '../../common/clock.js'
import type { Signal } from '../../common/signal.js'
import type { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'

const HEARS_ALL = 'hears-all-devices'
const WHO_HEARS_ALL = 'who-hears-all-devices'

interface Parts {
  cluster: Cluster
  store: Store
  broker: BrokerPort
}

/** The other nodes that need news of a device: those that it is connected to, and those that ask for all, as for a console. */
export class InterestedNodes {
  readonly #parts: Parts
  /** By device, and then by connection. */
  readonly #nodesOf = new Map<string, Map<string, string>>()
  readonly #hearingAll = new Set<string>()
  #listeners = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    const { cluster, store, broker } = this.#parts
    broker.elsewhere.listen(({ principal, sessionIdentifier, nodeId }, isOpen) => {
      if (principal.kind !== 'device' || !nodeId) return
      const nodes = this.#nodesOf.get(principal.name) ?? new Map<string, string>()
      if (isOpen) nodes.set(sessionIdentifier, nodeId)
      else nodes.delete(sessionIdentifier)
      if (nodes.size > 0) this.#nodesOf.set(principal.name, nodes)
      else this.#nodesOf.delete(principal.name)
    })
    cluster.on<boolean>(HEARS_ALL, (does, from) => this.#hearingAll[does ? 'add' : 'delete'](from))
    cluster.on(WHO_HEARS_ALL, (_, from) => cluster.tell(HEARS_ALL, this.#listeners > 0, from))
    cluster.members.left.listen((nodeId) => this.#hearingAll.delete(nodeId))
    const compare = (): Promise<void> => {
      cluster.tell(HEARS_ALL, this.#listeners > 0)
      cluster.tell(WHO_HEARS_ALL, null)
      return cluster.sync()
    }
    store.keepFresh(compare)
    await compare()
  }

  of(deviceId: string): Set<string> {
    const nodes = this.connectedTo(deviceId)
    for (const nodeId of this.#hearingAll) nodes.add(nodeId)
    return nodes
  }

  connectedTo(deviceId: string): Set<string> {
    return new Set(this.#nodesOf.get(deviceId)?.values())
  }

  /** Tells the nodes that a device is connected to, in the same commit as the change. */
  tellWith(change: Change, deviceId: string, kind: string, news: unknown): void {
    for (const nodeId of this.connectedTo(deviceId)) this.#parts.cluster.tellWith(change, kind, news, nodeId)
  }

  isOpen(deviceId: string, sessionIdentifier: string): boolean {
    return this.#nodesOf.get(deviceId)?.has(sessionIdentifier) === true
  }

  devicesElsewhere(): Iterable<string> {
    return this.#nodesOf.keys()
  }

  isConnectedElsewhere(deviceId: string): boolean {
    return this.#nodesOf.has(deviceId)
  }

  /** The other nodes tell of every device, from the next sync until this is cancelled. */
  hearAll(): Cancel {
    const { cluster } = this.#parts
    if (this.#listeners++ === 0) cluster.tell(HEARS_ALL, true)
    return () => {
      if (--this.#listeners === 0) cluster.tell(HEARS_ALL, false)
    }
  }

  /** Makes a signal about a device fire on those nodes too. */
  mirror<Args extends unknown[]>(
    kind: string,
    signal: Signal<Args>,
    deviceIdOf: (first: NoInfer<Args>[0]) => string,
  ): void {
    this.#parts.cluster.mirror(kind, signal, ([first]) => this.of(deviceIdOf(first)))
  }
}
