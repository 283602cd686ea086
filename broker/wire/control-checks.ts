import { isUtf8 } from 'node:buffer'
import { filterFault, topicFault } from '../../common/topics.js'
import type { QoS } from '../port.js'
import { ProtocolError } from './packets.js'

/* What the specification demands of control packets, and Aedes lets pass or refuses without a reason. */

const CONNACK_BAD_VERSION = Buffer.from([0x20, 2, 0, 1])
const CONNACK_BAD_CLIENT_ID = Buffer.from([0x20, 2, 0, 2])
// In MQTT 5's own format: its clients call the 3.1.1 one malformed.
const CONNACK_5_BAD_VERSION = Buffer.from([0x20, 3, 0, 0x84, 0])

export interface Subscription {
  filter: string
  qos: QoS
}

/** [MQTT-1.5.3-1] [MQTT-1.5.3-2] */
export function decodeString(bytes: Buffer): string {
  if (!isUtf8(bytes) || bytes.includes(0)) throw new ProtocolError('a string in its packet is not valid UTF-8')
  return bytes.toString()
}

class Fields {
  readonly #body: Buffer
  #position = 0

  constructor(body: Buffer) {
    this.#body = body
  }

  get isAtEnd(): boolean {
    return this.#position === this.#body.length
  }

  byte(): number {
    return this.#take(1).readUInt8()
  }

  number(): number {
    return this.#take(2).readUInt16BE()
  }

  binary(): Buffer {
    return this.#take(this.number())
  }

  string(): string {
    return decodeString(this.binary())
  }

  #take(length: number): Buffer {
    this.#position += length
    if (this.#position > this.#body.length) throw new ProtocolError('its packet is cut short')
    return this.#body.subarray(this.#position - length, this.#position)
  }
}

function refuseIf(fault: string | false | undefined): void {
  if (fault) throw new ProtocolError(fault)
}

/** Returns the protocol level: 3 for MQTT 3.1, 4 for 3.1.1. */
export function checkConnect(body: Buffer): number {
  const fields = new Fields(body)
  const level = checkVersion(fields.string(), fields.byte())
  const flags = fields.byte()
  const [isClean, hasWill, hasPassword, hasUsername] = [0x02, 0x04, 0x40, 0x80].map((bit) => (flags & bit) !== 0)
  refuseIf((flags & 0x01) !== 0 && 'its CONNECT sets the reserved flag') // [MQTT-3.1.2-3]
  refuseIf(!hasWill && (flags & 0x38) !== 0 && 'it gave a will QoS or retain flag but no will') // [MQTT-3.1.2-11]
  refuseIf((flags & 0x18) === 0x18 && 'its will has QoS 3') // [MQTT-3.1.2-14]
  refuseIf(hasPassword && !hasUsername && 'it gave a password but no username') // [MQTT-3.1.2-22]
  fields.number()
  // [MQTT-3.1.3-8]; MQTT 3.1 allows no empty client id at all.
  if (fields.string() === '' && (!isClean || level === 3)) {
    const message = 'a persistent session, or MQTT 3.1, needs a client id'
    throw new ProtocolError(message, 'login_refused', CONNACK_BAD_CLIENT_ID)
  }
  if (hasWill) {
    refuseIf(topicFault(fields.string()))
    fields.binary()
  }
  if (hasUsername) fields.string()
  if (hasPassword) fields.binary()
  refuseIf(!fields.isAtEnd && 'its CONNECT is longer than its flags say')
  return level
}

/** [MQTT-3.1.2-1] [MQTT-3.1.2-2] */
function checkVersion(name: string, level: number): number {
  refuseIf(name !== 'MQTT' && name !== 'MQIsdp' && 'it does not speak MQTT')
  if (level === (name === 'MQTT' ? 4 : 3)) return level
  throw new ProtocolError(
    `it asks for ${level === 5 ? 'MQTT 5' : `protocol level ${level}`}, and Signalbox speaks MQTT 3.1 and 3.1.1. ` +
      'Set the client to 3.1.1 (protocolVersion: 4 in MQTT.js, protocol=MQTTv311 in Paho, -V 311 for Mosquitto)',
    'unsupported_version',
    level === 5 ? CONNACK_5_BAD_VERSION : CONNACK_BAD_VERSION,
  )
}

/** Reads the filters of a SUBSCRIBE, or of an UNSUBSCRIBE, which has no QoS. */
export function readFilters(body: Buffer, hasQos: boolean): Subscription[] {
  const fields = new Fields(body)
  refuseIf(fields.number() === 0 && 'its packet id is 0') // [MQTT-2.3.1-1]
  const subscriptions: Subscription[] = []
  do {
    const filter = fields.string()
    const qos = hasQos ? fields.byte() : 0
    refuseIf(filterFault(filter) ?? (qos > 2 && 'it asks for a QoS above 2'))
    subscriptions.push({ filter, qos: qos as QoS })
  } while (!fields.isAtEnd)
  return subscriptions
}
