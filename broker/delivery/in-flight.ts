import { SmallMap } from '../../common/small-map.js'
import { quote, shorten } from '../../common/text.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { QoS, Tracker } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { QueueEntry } from '../sessions/session-keys.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import { ProtocolError, PUBACK, PUBCOMP, PUBREC, PUBREL } from '../wire/packets.js'
import { isFailure, Reason, type Verdict } from '../wire/reason-codes.js'
import type { Dispatcher } from './dispatcher.js'
import { detach, type Envelope } from './envelope.js'
import { weightOf } from './items.js'

/** A message that has been sent and not yet acknowledged. */
export interface Flight {
  qos: QoS
  awaits: number
  entry: QueueEntry | undefined
  tracker: Tracker | undefined
  /** Kept only if it may go to another member of its group, or if a plugin hears of acknowledgments. */
  envelope: Envelope | undefined
  group: string | undefined
}

export interface DeliveryParts {
  runtime: Runtime
  dispatcher: Dispatcher
}

/** The client that the messages are for. */
export interface Receiving {
  readonly session: Session
  readonly aedesClient: object
  readonly writer: PacketWriter
}

interface Listener {
  /** With the client's refusal, if it was one. */
  onTracked(tracker: Tracker, refusal: string | undefined): void
  /** There may be room again. */
  advance(): void
}

const AWAITS_STORE = 0

/** The messages that one client has yet to acknowledge, by packet id, and the steps that end each. */
export class InFlight {
  readonly flights = new SmallMap<number, Flight>()
  /** Of the messages that their flights keep in memory. */
  keptBytes = 0
  readonly #parts: DeliveryParts
  readonly #client: Receiving
  readonly #listener: Listener

  constructor(parts: DeliveryParts, client: Receiving, listener: Listener) {
    this.#parts = parts
    this.#client = client
    this.#listener = listener
  }

  add(packetId: number, flight: Flight): void {
    this.flights.set(packetId, flight)
    if (!flight.envelope) return
    detach(flight.envelope)
    this.keptBytes += weightOf(flight.envelope)
  }

  /** Takes a PUBACK, PUBREC or PUBCOMP. One for an id that is not in flight changes nothing. */
  acknowledged(type: number, packetId: number, verdict: Verdict | undefined, hasBacklog: boolean): void {
    const { writer } = this.#client
    const flight = this.flights.get(packetId)
    const isRefused = verdict !== undefined && type <= PUBREC && isFailure(verdict.code)
    if (!flight) {
      // The id may belong to a message in the backlog, which would count twice if released before it is sent again.
      if (type === PUBREC && !isRefused && !hasBacklog)
        writer.answer(PUBREL, packetId, { code: Reason.packetIdentifierNotFound })
    } else if ((type === PUBACK) !== (flight.qos === 1) || (type === PUBCOMP && flight.awaits === PUBREC)) {
      const [got, owed] = [type, flight.awaits || PUBCOMP].map(
        (each) => ['PUBACK', 'PUBREC', '', 'PUBCOMP'][each - PUBACK],
      )
      throw new ProtocolError(`it sent a ${got} for a QoS ${flight.qos} message that awaits a ${owed}`)
    } else if (type !== flight.awaits) {
      if (flight.awaits === PUBCOMP) writer.acknowledgment(PUBREL, packetId)
    } else if (type === PUBREC && !isRefused) {
      this.#received(packetId, flight)
    } else {
      this.#end(packetId, flight, isRefused ? verdict : undefined)
    }
  }

  /** For a QoS 2 message that the client has received. */
  release(packetId: number, entry: QueueEntry | undefined): void {
    const flight = {
      qos: 2 as const,
      awaits: PUBCOMP,
      entry,
      tracker: undefined,
      envelope: undefined,
      group: undefined,
    }
    this.flights.set(packetId, flight)
    this.#client.writer.acknowledgment(PUBREL, packetId)
  }

  /** At QoS 2 each step is stored before the next, or a crash could repeat the message. */
  #received(packetId: number, flight: Flight): void {
    const { entry } = flight
    const { queue } = this.#client.session
    this.#letGo(flight)
    if (!entry) {
      this.release(packetId, entry)
      return
    }
    flight.awaits = AWAITS_STORE
    queue?.markReceived(entry).then(
      () => this.release(packetId, entry),
      () => {},
    )
  }

  /** A refused message is not sent again, to this client or to another of its group [MQTT-4.4.0-2] [MQTT-4.8.2-6]. */
  #end(packetId: number, flight: Flight, refusal: Verdict | undefined): void {
    const { runtime, dispatcher } = this.#parts
    const { watchers } = dispatcher
    const { session } = this.#client
    const { qos, entry, tracker } = flight
    const cause =
      refusal && `reason code 0x${refusal.code.toString(16)}${refusal.text ? `, ${quote(refusal.text)}` : ''}`
    if (cause) {
      const fields = { clientId: shorten(session.record.clientId) }
      runtime.drops.record('refused_by_subscriber', fields, `A client refused a message: ${cause}`)
    } else if (watchers.hearsAcknowledged) {
      watchers.acknowledged(this.#client.aedesClient, packetId, qos, flight.envelope)
    }
    this.#letGo(flight)
    if (tracker) this.#listener.onTracked(tracker, cause)
    if (entry && qos === 2) {
      flight.awaits = AWAITS_STORE
      session.queue?.remove(entry, () => this.#free(packetId))
      return
    }
    if (entry) session.queue?.remove(entry)
    this.#free(packetId)
  }

  #letGo(flight: Flight): void {
    if (flight.envelope) this.keptBytes -= weightOf(flight.envelope)
    flight.envelope = undefined
  }

  #free(packetId: number): void {
    this.flights.delete(packetId)
    this.#listener.advance()
  }
}
