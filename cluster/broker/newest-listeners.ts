import type { BrokerParts } from '../../broker/broker.js'
import type { ConnectionInfo, Peer } from '../../broker/port.js'
import type { SessionRecord } from '../../broker/sessions/session-keys.js'
import { matches } from '../../common/topics.js'
import { FeedChannel } from '../../runtime/feed-channel.js'

interface Listener {
  device: string
  sessionIdentifier: string
  sequence: number
  filters: string[]
}

/**
 * What a device that is connected here has subscribed to on other nodes. One that has lost its link and come back under
 * a new client id has two connections, and the node with the dead one must leave its commands to the other.
 */
export class NewestListeners {
  readonly #parts: BrokerParts
  readonly #channel: FeedChannel<Listener>
  /** By device and then by session identifier, its connections to other nodes, and what is known of each. */
  readonly #elsewhere = new Map<string, Map<string, Listener | undefined>>()

  constructor(parts: BrokerParts) {
    const { runtime, connectionRecords, listening, unsubscribed, subscriptions } = parts
    this.#parts = parts
    this.#channel = new FeedChannel(runtime, 'device-filters')
    this.#channel.listen((listener) => this.#note(listener))
    connectionRecords.elsewhere.listen((info, isOpen) => this.#track(info, isOpen))
    listening.listen(({ info }) => this.#tell(info.principal.name))
    subscriptions.onSubscribing = (record, filters) => this.#tellAhead(record, filters)
    unsubscribed.listen((_change, info) => this.#tell(info.principal.name))
  }

  start(): void {
    this.#parts.runtime.store.recovery.onReload(() => {
      for (const device of this.#elsewhere.keys()) this.#tell(device)
    })
  }

  hasNewer({ info, sequence }: Peer, topic: string): boolean {
    for (const other of this.#elsewhere.get(info.principal.name)?.values() ?? []) {
      if (!other?.filters.some((filter) => matches(filter, topic))) continue
      if (other.sequence === sequence ? other.sessionIdentifier > info.sessionIdentifier : other.sequence > sequence)
        return true
    }
    return false
  }

  #track({ principal: { kind, name }, sessionIdentifier }: ConnectionInfo, isOpen: boolean): void {
    if (kind !== 'device') return
    const connections = this.#elsewhere.get(name) ?? new Map<string, Listener | undefined>()
    if (isOpen) connections.set(sessionIdentifier, undefined)
    else connections.delete(sessionIdentifier)
    if (connections.size > 0) this.#elsewhere.set(name, connections)
    else this.#elsewhere.delete(name)
    if (isOpen) this.#tell(name)
    else this.#wake(name)
  }

  #note(listener: Listener): void {
    const { device, sessionIdentifier, filters } = listener
    const connections = this.#elsewhere.get(device)
    // It may come after the end of its connection.
    if (!connections?.has(sessionIdentifier)) return
    const hasLostAny = connections.get(sessionIdentifier)?.filters.some((filter) => !filters.includes(filter))
    connections.set(sessionIdentifier, listener)
    if (hasLostAny) this.#wake(device)
  }

  #tell(device: string): void {
    for (const peer of this.#elsewhere.has(device) ? this.#parts.clients.peersOf(device) : [])
      this.#send(peer, peer.filters())
  }

  /** From the SUBACK on, no command may go to the older connection. */
  #tellAhead({ clientId, principal }: SessionRecord, filters: string[]): Promise<void> | undefined {
    const peer = this.#elsewhere.has(principal.name) && this.#parts.clients.get(clientId)?.peer
    if (!peer) return undefined
    this.#send(peer, [...peer.filters(), ...filters])
    return this.#parts.runtime.nodes.appliedEverywhere('responsive')
  }

  #send({ info: { principal, sessionIdentifier }, sequence }: Peer, filters: string[]): void {
    const device = principal.name
    this.#channel.notify({ device, sessionIdentifier, sequence, filters }, { device })
  }

  /** Its commands may have fallen to this node. */
  #wake(device: string): void {
    for (const peer of this.#parts.clients.peersOf(device)) this.#parts.listening.emit(peer)
  }
}
