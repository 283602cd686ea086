import { randomUUID } from 'node:crypto'
import type { Device, Principals } from '../../access/principals.js'
import type { Signer } from '../../access/signer.js'
import type { BrokerPort, Message, Peer, Tracker } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { type JsonObject, jsonBytes } from '../../common/json.js'
import { canBeSigned, SIGNATURE_KEYS } from '../../common/signatures.js'
import { quote } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import { idInContext, metadataIn } from '../dialects/biot.js'
import type { BiotShadows, Slot } from '../dialects/biot-shadows.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Command } from './command.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  biotShadows: BiotShadows
  signer: Signer
}

/** Puts one device's commands on the wire, as part of one commit. */
export interface Dispatch {
  /** Whether something else has the command's way to the device. */
  isBlocked(command: Command): boolean
  send(change: Change, command: Command, peer: Peer, tracker: Tracker): void
  /** The command has ended. */
  finish(change: Change, command: Command): void
  save(change: Change): void
}

/** Knows where and in what form a command goes to its device. */
export class Courier implements Dispatch {
  readonly #parts: Parts
  readonly #settledIn = new WeakSet<Peer>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Refuses what could not be put on the wire to this device. */
  check(device: Device, type: string, payload: JsonObject, verbatim: Command['verbatim']): void {
    const { dialects, biotShadows } = this.#parts
    const dialect = dialects.of(device)
    const reserved = verbatim ? [] : dialect.reservedKeys(type)
    const taken = reserved && device.signCommands ? [...reserved, ...SIGNATURE_KEYS] : reserved
    const field = taken?.find((key) => Object.hasOwn(payload, key))
    if (field)
      throw new Refusal(
        'invalid_payload',
        `The payload may not have ${quote(field)}: the ${dialect.name} message has its own`,
        { field },
      )
    if (device.signCommands && !canBeSigned(payload))
      throw new Refusal('invalid_payload', 'The payload has broken Unicode, and cannot be signed')
    if (!verbatim) dialect.checkType?.(type)
    if (dialect.usesShadows)
      biotShadows.check(device.name, type, { metadata: { context: '-'.repeat(80), state: 'ACTIVE' }, data: payload })
  }

  /** Calls back if a resumed session has to wait before it counts as listening, once that is over. */
  welcome(device: Device, peer: Peer, onSettledIn: () => void): void {
    const { runtime, dialects } = this.#parts
    const { resumeDelayMs, commandTopic } = dialects.of(device)
    if (!resumeDelayMs || peer.listensTo(commandTopic(device.name, '')) !== 'inherited') return
    runtime.clock.after(resumeDelayMs, () => {
      this.#settledIn.add(peer)
      onSettledIn()
    })
  }

  /** Only the newest connection gets it: an older one is most likely dead, and two would run it twice. */
  listenerFor(device: Device, command: Command): Peer | undefined {
    const { resumeDelayMs } = this.#parts.dialects.of(device)
    const topic = this.#topicOf(device, command)
    const peer = this.#parts.broker.peersOf(device.name).findLast((each) => each.listensTo(topic))
    const mustWait = peer && resumeDelayMs && !this.#settledIn.has(peer) && peer.listensTo(topic) === 'inherited'
    return mustWait ? undefined : peer
  }

  /** Whether the courier itself is the dispatch, with nothing to read first. */
  isDirect(device: Device): boolean {
    return !this.#parts.dialects.of(device).usesShadows
  }

  async dispatchFor(device: Device, commands: Command[]): Promise<Dispatch> {
    if (this.isDirect(device)) return this
    const { biotShadows, dialects, runtime } = this.#parts
    const types = [...new Set(commands.map(({ type }) => type))]
    const slots = await Promise.all(types.map((type) => biotShadows.open(device.name, type)))
    return shadowDispatch(biotShadows, slots, (command) => dialects.of(device).encode(command, runtime.clock.now()))
  }

  /** The command that a biot device's shadow was last used for. */
  async commandInShadow(deviceId: string, name: string): Promise<string | undefined> {
    return heldBy(await this.#parts.biotShadows.open(deviceId, name))
  }

  isBlocked(): boolean {
    return false
  }

  send(change: Change, command: Command, peer: Peer, tracker: Tracker): void {
    const { broker, principals } = this.#parts
    const device = principals.device(command.deviceId) as Device
    const topic = this.#topicOf(device, command)
    const message: Message = { topic, payload: this.#bytesOf(device, command, topic), qos: 1 }
    const isQuiet = command.verbatim?.isQuiet || command.source?.reactionId !== undefined
    // Watchers get a copy.
    broker.stage(change, { topic, payload: message.payload, qos: 1, except: device.name, isQuiet })
    change.afterCommit(() => peer.send(message, tracker))
  }

  finish(): void {}

  save(): void {}

  #bytesOf(device: Device, command: Command, topic: string): Buffer {
    const { runtime, dialects, signer } = this.#parts
    const { verbatim, payload, commandId } = command
    if (verbatim && !device.signCommands) return Buffer.from(verbatim.text)
    const body = verbatim ? payload : dialects.of(device).encode(command, runtime.clock.now())
    // A scheduled operation has no commandId, so its nonce is what tells the device that it has had this one.
    const nonce = verbatim ? commandId : randomUUID()
    const isSigned = device.signCommands && canBeSigned(body)
    return jsonBytes(isSigned ? signer.sign(topic, body, { deviceId: device.name, nonce }) : body)
  }

  #topicOf(device: Device, { verbatim, type }: Command): string {
    return verbatim?.topic ?? this.#parts.dialects.of(device).commandTopic(device.name, type)
  }
}

function heldBy({ draft }: Slot): string | undefined {
  return idInContext('commandId', metadataIn(draft.shadow.state.desired).context)
}

function shadowDispatch(
  shadows: BiotShadows,
  slots: Slot[],
  encode: (command: Command) => Command['payload'],
): Dispatch {
  const slotOf = ({ type }: Command): Slot => slots.find(({ name }) => name === type) as Slot
  return {
    isBlocked: (command) => metadataIn(slotOf(command).draft.shadow.state.desired).state === 'SESSION_ACTIVE',

    send(change, command, peer, tracker) {
      shadows.desire(change, slotOf(command), encode(command), { peer, tracker })
    },

    finish(change, command) {
      const slot = slotOf(command)
      if (heldBy(slot) !== command.commandId) return
      const isDeviceDone = command.status === 'completed' || command.failure?.code === 'device_error'
      const start = encode(command)
      if (isDeviceDone) shadows.clear(slot)
      else shadows.desire(change, slot, { ...start, metadata: { ...metadataIn(start), state: 'IDLE' } })
    },

    save(change) {
      for (const { draft } of slots) draft.save(change)
    },
  }
}
