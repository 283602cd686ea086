import type { BrokerPort, ConnectionInfo, Peer } from '../../broker/port.js'
import { Signal } from '../../common/signal.js'
import { matches } from '../../common/topics.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { InterestedNodes } from './interested-nodes.js'

const NEWS = 'device-filters'

interface Listening {
  sessionIdentifier: string
  sequence: number
  filters: string[]
}

interface Parts {
  cluster: Cluster
  store: Store
  broker: BrokerPort
  interested: InterestedNodes
}

/**
 * What a device that is connected here has subscribed to on other nodes. One that has lost its link and come back under
 * a new client id has two connections, and the node with the dead one must leave its commands to the other.
 */
export class OtherConnections {
  /** Fires with the id of a device whose commands may have fallen to this node. */
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts
  /** By device, and then by node. */
  readonly #known = new Map<string, Map<string, Listening[]>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { cluster, store, broker } = this.#parts
    cluster.on<[string, Listening[], boolean]>(NEWS, ([deviceId, connections, wantsAnswer], from) => {
      this.#note(deviceId, from, connections)
      if (wantsAnswer) this.#tell(deviceId, false)
    })
    const tellOf = ({ principal }: ConnectionInfo): void => this.#tell(principal.name, true)
    broker.listening.listen(({ info }) => tellOf(info))
    broker.unsubscribed.listen((_change, info) => tellOf(info))
    broker.elsewhere.listen((info, isOpen) => (isOpen ? tellOf(info) : this.#forget(info)))
    store.keepFresh(async () => {
      for (const deviceId of this.#parts.interested.devicesElsewhere()) this.#tell(deviceId, true)
    })
  }

  hasNewerListener({ info, sequence }: Peer, topic: string): boolean {
    const nodes = this.#known.get(info.principal.name)
    if (!nodes) return false
    const isNewer = (other: Listening): boolean =>
      other.sequence === sequence ? other.sessionIdentifier > info.sessionIdentifier : other.sequence > sequence
    return [...nodes.values()]
      .flat()
      .some((other) => isNewer(other) && other.filters.some((each) => matches(each, topic)))
  }

  #tell(deviceId: string, wantsAnswer: boolean): void {
    const { cluster, broker, interested } = this.#parts
    if (!interested.isConnectedElsewhere(deviceId)) return
    const connections = broker.peersOf(deviceId).map((peer) => ({
      sessionIdentifier: peer.info.sessionIdentifier,
      sequence: peer.sequence,
      filters: peer.filters(),
    }))
    if (connections.length === 0) return
    for (const nodeId of interested.connectedTo(deviceId))
      cluster.tell(NEWS, [deviceId, connections, wantsAnswer], nodeId)
  }

  #forget({ principal: { name }, nodeId = '' }: ConnectionInfo): void {
    const connections = this.#known.get(name)?.get(nodeId)
    if (connections) this.#note(name, nodeId, connections)
  }

  /** News may come after the end of a connection that it names. */
  #note(deviceId: string, nodeId: string, connections: Listening[]): void {
    const open = connections.filter(({ sessionIdentifier }) =>
      this.#parts.interested.isOpen(deviceId, sessionIdentifier),
    )
    const nodes = this.#known.get(deviceId) ?? new Map<string, Listening[]>()
    if (open.length > 0) nodes.set(nodeId, open)
    else nodes.delete(nodeId)
    if (nodes.size > 0) this.#known.set(deviceId, nodes)
    else this.#known.delete(deviceId)
    this.changed.emit(deviceId)
  }
}

/** Finds the connection to this node that is to get a device's message, if it is to get it here. */
export type NewestListener = (deviceId: string, topic: string) => Peer | undefined

/** Only the newest connection gets it: an older one is most likely dead, and two would act on it twice. */
export function newestListenerOf(broker: BrokerPort, others: OtherConnections | undefined): NewestListener {
  return (deviceId, topic) => {
    const peer = broker.peersOf(deviceId).findLast((each) => each.listensTo(topic))
    return peer && others?.hasNewerListener(peer, topic) ? undefined : peer
  }
}
