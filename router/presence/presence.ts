import type { BrokerPort, ConnectionInfo } from '../../broker/port.js'
import { jsonBytes } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { SmallMap } from '../../common/small-map.js'
import { topicFault } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Reach } from '../described/reach.js'

interface Parts extends Pick<Reach, 'described' | 'availability'> {
  runtime: Runtime
  broker: BrokerPort
}

/** Publishes AWS's lifecycle events, and knows which devices are online. */
export class Presence {
  /** Fires with a device's id at each of its connections and disconnections, and when it says that it has come or gone. */
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts
  /** By device and then by session identifier, the node of each connection. */
  readonly #connections = new Map<string, SmallMap<string, string | undefined>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, availability } = this.#parts
    availability.changed.listen((id) => this.changed.emit(id))
    broker.elsewhere.listen((info, isOpen) => this.#track(info, isOpen))
    broker.connected.listen((change, info) => {
      this.#track(info, true)
      this.#announce(change, 'presence', 'connected', info, {
        versionNumber: info.versionNumber,
        ipAddress: info.address,
      })
    })
    broker.disconnected.listen((change, info, disconnectReason) => {
      this.#track(info, false)
      this.#announce(change, 'presence', 'disconnected', info, {
        versionNumber: info.versionNumber,
        ipAddress: info.address,
        clientInitiatedDisconnect: disconnectReason === 'CLIENT_INITIATED_DISCONNECT',
        disconnectReason,
      })
    })
    broker.subscribed.listen((change, info, topics) =>
      this.#announce(change, 'subscriptions', 'subscribed', info, { topics }),
    )
    broker.unsubscribed.listen((change, info, topics) =>
      this.#announce(change, 'subscriptions', 'unsubscribed', info, { topics }),
    )
  }

  isOnline(deviceId: string): boolean {
    const { described, availability } = this.#parts
    const isByItsWord = (described.get(deviceId)?.availability.length ?? 0) > 0
    return availability.isOnline(deviceId) || (!isByItsWord && this.#connections.has(deviceId))
  }

  /** Those that may send it a command. */
  otherNodesOf(deviceId: string): readonly string[] {
    const { id, others } = this.#parts.runtime.nodes
    if (this.#parts.described.get(deviceId)) return others
    return [...(this.#connections.get(deviceId)?.values() ?? [])].flatMap((node) => (node && node !== id ? node : []))
  }

  onlineIds(): string[] {
    const candidates = new Set([...this.#connections.keys(), ...this.#parts.availability.onlineIds()])
    return [...candidates].filter((id) => this.isOnline(id))
  }

  #track({ principal, sessionIdentifier, nodeId }: ConnectionInfo, isOpen: boolean): void {
    if (principal.kind !== 'device') return
    const open = this.#connections.get(principal.name) ?? new SmallMap()
    if (isOpen) open.set(sessionIdentifier, nodeId)
    else open.delete(sessionIdentifier)
    if (open.size > 0) this.#connections.set(principal.name, open)
    else this.#connections.delete(principal.name)
    this.changed.emit(principal.name)
  }

  #announce(change: Change, group: string, eventType: string, info: ConnectionInfo, fields: object): void {
    const { broker, runtime } = this.#parts
    const { clientId, sessionIdentifier, principal } = info
    const topic = `$aws/events/${group}/${eventType}/${clientId}`
    // As on AWS, a client id that cannot be part of a topic gets no events.
    if (topicFault(topic) || !broker.hasAudience(topic)) return
    const event = {
      clientId,
      timestamp: runtime.clock.now(),
      eventType,
      sessionIdentifier,
      principalIdentifier: principal.name,
      ...fields,
      deviceId: principal.kind === 'device' ? principal.name : null,
    }
    broker.stage(change, { topic, payload: jsonBytes(event), qos: 1 })
  }
}
