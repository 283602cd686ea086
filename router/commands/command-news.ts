import type { BrokerPort } from '../../broker/port.js'
import type { Cancel } from '../../common/clock.js'
import type { Signal } from '../../common/signal.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { Command } from './command.js'

const STEP = 'command'
const HEARS_ALL = 'hears-all-commands'
const WHO_HEARS_ALL = 'who-hears-all-commands'

interface Parts {
  cluster: Cluster
  store: Store
  broker: BrokerPort
  changed: Signal<[Command, boolean?]>
}

/** Tells a command's steps to the nodes that need them: its device's, its sender's, and those that ask for all. */
export class CommandNews {
  readonly #parts: Parts
  /** By device, and then by connection: the other nodes that it is connected to. */
  readonly #nodesOf = new Map<string, Map<string, string>>()
  readonly #hearingAll = new Set<string>()
  #listeners = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(onStep: (step: Command) => Promise<void>): Promise<void> {
    const { cluster, store, broker, changed } = this.#parts
    broker.elsewhere.listen(({ principal, sessionIdentifier, nodeId }, isOpen) => {
      if (principal.kind !== 'device' || !nodeId) return
      const nodes = this.#nodesOf.get(principal.name) ?? new Map<string, string>()
      if (isOpen) nodes.set(sessionIdentifier, nodeId)
      else nodes.delete(sessionIdentifier)
      if (nodes.size > 0) this.#nodesOf.set(principal.name, nodes)
      else this.#nodesOf.delete(principal.name)
    })
    changed.listen((step, isRemote) => isRemote || this.#tell(step))
    cluster.on(STEP, onStep)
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

  isConnectedElsewhere(deviceId: string): boolean {
    return this.#nodesOf.has(deviceId)
  }

  /** The other nodes tell of every step, from the next sync until this is cancelled. */
  hearAll(): Cancel {
    const { cluster } = this.#parts
    if (this.#listeners++ === 0) cluster.tell(HEARS_ALL, true)
    return () => {
      if (--this.#listeners === 0) cluster.tell(HEARS_ALL, false)
    }
  }

  #tell(step: Command): void {
    const { cluster } = this.#parts
    const nodes = new Set([...this.#hearingAll, ...(this.#nodesOf.get(step.deviceId)?.values() ?? [])])
    if (step.madeOn && step.madeOn !== cluster.nodeId && cluster.members.all.includes(step.madeOn))
      nodes.add(step.madeOn)
    for (const nodeId of nodes) cluster.tell(STEP, step, nodeId)
  }
}
