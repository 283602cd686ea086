import type { Device } from '../../access/principals.js'
import type { BrokerPort, Message, Peer, Tracker } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import type { Change } from '../../persistence/change.js'
import type { Command } from '../commands/command.js'
import type { Dispatch } from '../dialects/transport.js'
import { type Carriers, isBridge } from './carriers.js'
import type { DescribedDevices } from './described-devices.js'
import type { Outgoing } from './firmware.js'
import { messagesOf } from './orders.js'
import { textOf } from './templates.js'

interface Parts {
  broker: BrokerPort
  described: DescribedDevices
  carriers: Carriers
}

/** At QoS 0, which no session's queue takes, so it arrives now or never. */
export function messageOf({ topic, body }: Outgoing): Message {
  return { topic, payload: Buffer.from(textOf(body)), qos: 0 }
}

/** Takes commands to described devices. Whoever subscribes gets them, and it is followed to the one that carries the device. */
export class Courier implements Dispatch {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The first message's, if each has one. */
  listenerFor({ name }: Device, command: Command): Peer | undefined {
    const legs = this.#legsOf(name, command)
    return legs.every(({ peer }) => peer) ? legs[0]?.peer : undefined
  }

  isBlocked(): boolean {
    return false
  }

  send(change: Change, command: Command, first: Peer, tracker: Tracker): void {
    const legs = this.#legsOf(command.deviceId, command)
    let undelivered = legs.length
    const onDelivered = (): void => void (--undelivered === 0 && tracker.onDelivered())
    const isQuiet = command.source?.reactionId !== undefined
    const properties = { messageExpiryInterval: Math.ceil(command.options.timeout) }
    for (const { outgoing, peer = first } of legs) {
      const message = messageOf(outgoing)
      this.#parts.broker.stage(change, { ...message, except: peer.sessionId, isQuiet })
      // Above QoS 0, the broker behind a bridge would keep it for a device that is away.
      const own: Message = isBridge(peer) ? { ...message, properties } : { ...message, qos: 1 }
      change.afterCommit(() => peer.send(own, { ...tracker, onDelivered }))
    }
  }

  finish(): void {}

  save(): void {}

  #legsOf(id: string, command: Command): { outgoing: Outgoing; peer: Peer | undefined }[] {
    const { described, carriers } = this.#parts
    const device = described.get(id)
    if (!device) return []
    try {
      return messagesOf(device, command).map((outgoing) => ({
        outgoing,
        peer: carriers.listenerFor(device, outgoing.topic),
      }))
    } catch (error) {
      // Its control has gone, and it is being cancelled.
      if (isRefusal(error)) return []
      throw error
    }
  }
}
