import type { Device, Principals } from '../../access/principals.js'
import type { Peer } from '../../broker/port.js'
import type { Change } from '../../persistence/change.js'
import type { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { evaluate } from '../conditions.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Dispatch } from '../dialects/transport.js'
import type { Presence } from '../presence/presence.js'
import { type Command, inSendingOrder, isOpen } from './command.js'
import { isSendable } from './lifecycle.js'
import { Pace } from './pace.js'
import type { CommandPublisher } from './publisher.js'
import type { QueueUpdate } from './queue-update.js'
import { type TrackedQueue, trackerOf } from './tracker.js'

export interface SenderParts {
  runtime: Runtime
  principals: Principals
  publisher: CommandPublisher
  presence: Presence
  state: DeviceState
  /** When each paced device was last sent a command. */
  lastSent: LatestValues<number>
}

interface Plan {
  device: Device
  /** In the order of sending. */
  ready: Command[]
  /** Those that were sent, and end with this update. */
  finished: Command[]
  dispatch: Dispatch
}

/** Decides which of one device's commands go now, and has a commit send them or put them on offer. */
export class QueueSender {
  lastSentId: string | undefined
  readonly #parts: SenderParts
  readonly #queue: TrackedQueue
  readonly #pace: Pace

  constructor(parts: SenderParts, queue: TrackedQueue & { wake(): void }) {
    this.#parts = parts
    this.#queue = queue
    this.#pace = new Pace(parts.runtime.clock, parts.lastSent, () => queue.wake())
  }

  /** A device's commands go from the node that holds it. If it is offline and fetches them, any node makes the offer. */
  maySendTo(deviceId: string): boolean {
    const { runtime, principals, publisher, presence } = this.#parts
    if (runtime.nodes.holds(deviceId)) return true
    const device = principals.device(deviceId)
    return !!device && !!publisher.fetchingOf(device) && !presence.isOnline(deviceId)
  }

  /** The connection for a command that can be sent with nothing read or waited for. */
  listenerAtOnce(device: Device, command: Command, now: number): Peer | undefined {
    const { publisher } = this.#parts
    const isPlain = publisher.isDirect(device) && device.minCommandIntervalMs === 0 && !command.options.condition
    // Others may have to give way to it first, or hear of its sending.
    const standsAlone = command.options.key === undefined && !command.timed
    return isPlain && standsAlone && isSendable(command, now) ? publisher.listenerFor(device, command) : undefined
  }

  async plan(update: QueueUpdate, device: Device, now: number): Promise<Plan> {
    const { state, publisher } = this.#parts
    const hasWay = (command: Command): unknown =>
      publisher.fetchingOf(device) ? !command.offer : publisher.listenerFor(device, command)
    const due = update
      .open()
      .filter((command) => isSendable(command, now) && this.maySendTo(device.name) && hasWay(command))
    const current = due.some(({ options }) => options.condition) ? await state.of(device.name) : {}
    const ready = due.filter(({ options: { condition } }) => !condition || evaluate(condition, current))
    const finished = [...update.changed.values()].filter((command) => !isOpen(command) && command.attempts > 0)
    const dispatch = publisher.isDirect(device)
      ? publisher
      : await publisher.dispatchFor(device, [...finished, ...ready])
    return { device, ready: ready.sort(inSendingOrder), finished, dispatch }
  }

  carryOut(change: Change, update: QueueUpdate, { device, ready, finished, dispatch }: Plan): void {
    const { runtime, publisher } = this.#parts
    const offer = (command: Command): boolean => {
      const { commandId } = command
      if (!this.#queue.screen(command) || !update.apply(commandId, { kind: 'offered' }, runtime.clock.now()))
        return false
      change.afterCommit(() => (this.lastSentId = commandId))
      return true
    }
    const send = (command: Command): boolean => {
      const peer = publisher.listenerFor(device, command)
      if (!peer || dispatch.isBlocked(command, () => update.open())) return false
      const event = { kind: 'sent', via: peer.info.sessionIdentifier } as const
      if (!update.apply(command.commandId, event, runtime.clock.now())) return false
      this.send(change, update.get(command.commandId) as Command, peer, dispatch)
      return true
    }
    for (const command of finished) dispatch.finish(change, command)
    this.#pace.release(change, device, ready, publisher.fetchingOf(device) ? offer : send)
    dispatch.save(change)
  }

  /** The command leaves once the change is stored. */
  send(change: Change, command: Command, peer: Peer, dispatch: Dispatch = this.#parts.publisher): void {
    change.afterCommit(() => (this.lastSentId = command.commandId))
    dispatch.send(change, command, peer, trackerOf(command, this.#queue, this.#parts.runtime))
  }

  announceOffers(change: Change, update: QueueUpdate, device: Device): void {
    const fetching = this.#parts.publisher.fetchingOf(device)
    const offers = fetching && update.offers()
    if (offers) fetching.announce(change, device.name, ...offers)
  }
}
