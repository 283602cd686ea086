import { randomUUID } from 'node:crypto'
import type { Device, Principals } from '../../access/principals.js'
import type { Signer } from '../../access/signer.js'
import type { BrokerPort, Message, Peer, Tracker } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { type JsonObject, jsonBytes } from '../../common/json.js'
import { canBeSigned, SIGNATURE_KEYS } from '../../common/signatures.js'
import { quote } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Courier } from '../described/courier.js'
import { type Prepared, prepare } from '../described/orders.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Fetching } from '../dialects/fetching.js'
import { notLoaded } from '../dialects/missing.js'
import type { Dispatch } from '../dialects/transport.js'
import { propertiesFrom } from '../written-properties.js'
import type { Command } from './command.js'
import { commandProperties } from './properties.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  signer: Signer
  courier: Courier
}

/** Knows where and in what form a command goes to its device. */
export class CommandPublisher implements Dispatch {
  readonly #parts: Parts
  readonly #settledIn = new WeakSet<Peer>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Refuses what could not be put on the wire to this device. A described one's comes back as it is meant. */
  check(device: Device, type: string, payload: JsonObject, verbatim: Command['verbatim']): Prepared | undefined {
    const dialect = this.#parts.dialects.of(device)
    if (dialect.isMissing) throw notLoaded(dialect.name)
    const described = this.#parts.dialects.descriptionOf(device)
    if (described) return prepare(described, type, payload)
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
    if (verbatim) return undefined
    dialect.checkType?.(type)
    dialect.checkCommand?.(device.name, type, payload)
    dialect.transport?.check(device.name, type, payload)
    return undefined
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

  listenerFor(device: Device, command: Command): Peer | undefined {
    const { resumeDelayMs, isMissing, fetching } = this.#parts.dialects.of(device)
    if (isMissing || fetching) return undefined
    if (device.described) return this.#parts.courier.listenerFor(device, command)
    const topic = this.#topicOf(device, command)
    const peer = this.#parts.broker.newestListener(device.name, topic)
    const mustWait = peer && resumeDelayMs && !this.#settledIn.has(peer) && peer.listensTo(topic) === 'inherited'
    return mustWait ? undefined : peer
  }

  fetchingOf(device: Device): Fetching | undefined {
    return this.#parts.dialects.of(device).fetching
  }

  /** Whether the publisher itself is the dispatch, with nothing to read first. */
  isDirect(device: Device): boolean {
    return !device.described && !this.#parts.dialects.of(device).transport
  }

  async dispatchFor(device: Device, commands: Command[]): Promise<Dispatch> {
    if (device.described) return this.#parts.courier
    return (await this.#parts.dialects.of(device).transport?.open(device.name, commands)) ?? this
  }

  isBlocked(): boolean {
    return false
  }

  send(change: Change, command: Command, peer: Peer, tracker: Tracker): void {
    const { runtime, broker, principals, dialects } = this.#parts
    const device = principals.device(command.deviceId) as Device
    const topic = this.#topicOf(device, command)
    const properties = commandProperties(dialects.of(device), command, peer, runtime.clock.now())
    const message: Message = { topic, payload: this.#bytesOf(device, command, topic), qos: 1, properties }
    const isQuiet = command.verbatim?.isQuiet || command.source?.reactionId !== undefined
    // Watchers get a copy.
    const given = propertiesFrom(command.verbatim?.properties)
    broker.stage(change, { topic, payload: message.payload, qos: 1, except: device.name, isQuiet, properties: given })
    change.afterCommit(() => peer.send(message, tracker))
  }

  finish(): void {}

  save(): void {}

  #bytesOf(device: Device, command: Command, topic: string): Buffer {
    const { runtime, dialects, signer } = this.#parts
    const { verbatim, payload, commandId } = command
    if (verbatim && !device.signCommands) return Buffer.from(verbatim.text)
    const text = verbatim ? undefined : dialects.of(device).encodeText?.(command, runtime.clock.now())
    if (text !== undefined) return Buffer.from(text)
    const body = verbatim ? payload : dialects.of(device).encode(command, runtime.clock.now())
    if (!device.signCommands || !canBeSigned(body)) return jsonBytes(body)
    // A scheduled operation has no commandId, so its nonce is what tells the device that it has had this one.
    const nonce = verbatim ? commandId : randomUUID()
    return jsonBytes(signer.sign(topic, body, { deviceId: device.name, nonce }))
  }

  #topicOf(device: Device, { verbatim, type }: Command): string {
    return verbatim?.topic ?? this.#parts.dialects.of(device).commandTopic(device.name, type)
  }
}
