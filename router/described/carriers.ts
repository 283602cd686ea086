import type { MqttGate } from '../../access/mqtt-gate.js'
import { type BrokerPort, bridgePrincipal, type Peer, type Principal } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Availability } from './availability.js'
import type { DescribedDevices } from './described-devices.js'
import { reportFilters } from './descriptions.js'
import type { Described } from './firmware.js'

/** Firmware says that it is online before it subscribes, and a bridge brings old retained reports as it connects. */
export const SETTLE_MS = 2 * SECOND

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  gate: MqttGate
  described: DescribedDevices
  availability: Availability
}

export function mayCarry({ device }: Described, { name }: Principal): boolean {
  const carrier = device.described?.carrier
  return !carrier || name === carrier || name === bridgePrincipal(carrier).name
}

export function isBridge({ info }: Peer): boolean {
  return info.principal.kind === 'bridge' || info.isBridge === true
}

/** A filter such as `#` or `+/+` asks for no device in particular. */
export function isBroad(filter: string): boolean {
  return /^[+#/]+$/.test(filter)
}

/** Finds the connection that stands for a described device, among all that subscribe to its commands. */
export class Carriers {
  /** Fires with the id of a device for which one was sought in vain, and may now be found. */
  readonly found = new Signal<[string]>()
  readonly #parts: Parts
  /** By device, the connection that has last spoken for it. */
  readonly #speakers = new Map<string, string>()
  readonly #sought = new Set<string>()
  readonly #pauses = new Map<string, () => void>()
  #isLookPlanned = false

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, described, availability } = this.#parts
    broker.listening.listen(() => this.#lookAgain())
    availability.changed.listen((id) => this.found.emit(id))
    described.changed.listen((next, old) => {
      if (next) return this.found.emit(next.device.name)
      this.#speakers.delete(old?.device.name ?? '')
      this.#sought.delete(old?.device.name ?? '')
    })
  }

  stop(): void {
    for (const cancel of this.#pauses.values()) cancel()
  }

  /** Returns whether it is another connection than the last. */
  noteSpeaker(id: string, { info }: Peer): boolean {
    if (this.#speakers.get(id) === info.sessionIdentifier) return false
    this.#speakers.set(id, info.sessionIdentifier)
    if (this.#sought.delete(id)) this.found.emit(id)
    return true
  }

  isSpeaker(id: string, peer: Peer | undefined): boolean {
    return peer !== undefined && this.#speakers.get(id) === peer.info.sessionIdentifier
  }

  /** The one on this node, if a command may go now. */
  listenerFor(device: Described, topic: string): Peer | undefined {
    const { runtime, broker, availability } = this.#parts
    const id = device.device.name
    if (device.availability.length > 0 && !availability.isOnline(id)) return undefined
    const listeners = broker.listenersOf(topic).filter(({ peer }) => mayCarry(device, peer.info.principal))
    const speaker = listeners.find(({ peer }) => this.isSpeaker(id, peer))?.peer
    const peer =
      speaker ??
      listeners
        .filter(({ peer, filter }) => !this.#isOnlooker(device, peer, filter))
        .sort((a, b) => b.peer.sequence - a.peer.sequence)[0]?.peer
    const { backAt = -Infinity, settledAt = -Infinity } = availability.timesOf(id)
    const connectedAt = peer && isBridge(peer) ? (peer.info.connectedAt ?? 0) : -Infinity
    const now = runtime.clock.now()
    // What began in the future did so before the clock was set back.
    const restOf = (start: number, end: number): number => (start > now + SETTLE_MS ? 0 : end - now)
    const rest = Math.max(
      restOf(backAt, Math.max(settledAt, speaker ? -Infinity : backAt + SETTLE_MS)),
      restOf(connectedAt, connectedAt + SETTLE_MS),
    )
    if (peer && rest <= 0) return peer
    this.#sought.add(id)
    if (peer) this.#pause(id, rest)
    return undefined
  }

  #isOnlooker(device: Described, peer: Peer, filter: string): boolean {
    const { principal, clientId } = peer.info
    if (device.device.described?.carrier || isBridge(peer)) return false
    if (isBroad(filter)) return true
    const rights = this.#parts.gate.rightsOf(principal, clientId)
    const reports = reportFilters(device)
    return reports.length > 0 && !reports.some((topic) => rights?.mayPublish(topic))
  }

  #pause(id: string, ms: number): void {
    this.#pauses.get(id)?.()
    const end = (): void => {
      this.#pauses.delete(id)
      this.found.emit(id)
    }
    this.#pauses.set(id, this.#parts.runtime.clock.after(ms, end))
  }

  /** Once for all the subscriptions of a turn. */
  #lookAgain(): void {
    if (this.#isLookPlanned || this.#sought.size === 0) return
    this.#isLookPlanned = true
    setImmediate(() => {
      const ids = [...this.#sought]
      this.#isLookPlanned = false
      this.#sought.clear()
      for (const id of ids) this.found.emit(id)
    })
  }
}
