import { topicFault } from '../../common/topics.js'
import type { Message, QoS } from '../port.js'
import type { Fields } from './fields.js'
import { malformed, ProtocolError, type ProtocolVersion } from './packets.js'
import { decodeProperties, type Properties, readProperties } from './properties.js'
import { Reason } from './reason-codes.js'

/** Mosquitto's bridges set this bit in the protocol level. */
const BRIDGE_BIT = 0x80

export interface Will extends Message {
  delaySeconds?: number | undefined
}

export interface Connect {
  version: ProtocolVersion
  isBridge: boolean
  clientId: string
  cleanStart: boolean
  keepAlive: number
  username: string | undefined
  password: Buffer | undefined
  will: Will | undefined
  properties: Properties
}

/** Read first and alone, since it decides the form in which a fault in the rest is answered. */
export function readProtocol(fields: Fields): Pick<Connect, 'version' | 'isBridge'> {
  const name = fields.string()
  const level = fields.byte()
  if (name !== 'MQTT' && name !== 'MQIsdp') throw new ProtocolError('it does not speak MQTT') // [MQTT-3.1.2-1]
  const version = level === 5 ? level : level & ~BRIDGE_BIT
  if (name === 'MQTT' ? version === 4 || level === 5 : version === 3) {
    return { version: version as ProtocolVersion, isBridge: version !== level }
  }
  const message = `it asks for protocol level ${level}, and Signalbox speaks MQTT 3.1, 3.1.1 and 5`
  throw new ProtocolError(message, Reason.unsupportedProtocolVersion, 'unsupported_version') // [MQTT-3.1.2-2]
}

/** Reads what follows the protocol level. */
export function readConnect(fields: Fields, { version, isBridge }: Pick<Connect, 'version' | 'isBridge'>): Connect {
  const flags = fields.byte()
  const has = (bits: number): boolean => (flags & bits) !== 0
  const [cleanStart, hasWill, hasPassword, hasUsername] = [has(0x02), has(0x04), has(0x40), has(0x80)]
  if (has(0x01)) throw malformed('its CONNECT sets the reserved flag') // [MQTT-3.1.2-3]
  if (!hasWill && has(0x38)) throw malformed('it gave a will QoS or retain flag but no will') // [MQTT-3.1.2-11]
  if ((flags & 0x18) === 0x18) throw malformed('its will has QoS 3') // [MQTT-3.1.2-12]
  if (version < 5 && hasPassword && !hasUsername) throw malformed('it gave a password but no username')
  const keepAlive = fields.uint16()
  const properties = version === 5 ? readProperties(fields, 'CONNECT') : {}
  const clientId = fields.string()
  const will = hasWill ? readWill(fields, version, flags) : undefined
  const username = hasUsername ? fields.string() : undefined
  const password = hasPassword ? fields.binary() : undefined
  if (!fields.isAtEnd) throw malformed('its CONNECT is longer than its flags say')
  const connect = { version, isBridge, clientId, cleanStart, keepAlive, username, password, will, properties }
  // MQTT 5 has no bridge mode, but Mosquitto's bridges leave this will.
  if (version === 5 && will?.topic === `$SYS/broker/connection/${clientId}/state`) connect.isBridge = true
  checkSupported(connect)
  return connect
}

function readWill(fields: Fields, version: ProtocolVersion, flags: number): Will {
  const given = version === 5 ? decodeProperties(Buffer.from(fields.take(fields.varint())), 'will') : undefined
  const topic = fields.string()
  const fault = topicFault(topic)
  if (fault) throw new ProtocolError(fault, Reason.topicNameInvalid)
  const will = {
    topic,
    payload: Buffer.from(fields.binary()),
    qos: ((flags >> 3) & 3) as QoS,
    retain: !!(flags & 0x20),
  }
  if (!given) return will
  const { willDelayInterval: delaySeconds, ...properties } = given
  return { ...will, properties, delaySeconds }
}

function checkSupported({ version, clientId, cleanStart, properties }: Connect): void {
  if (clientId === '' && (version === 3 || (version === 4 && !cleanStart))) {
    const message = 'a persistent session, or MQTT 3.1, needs a client id'
    throw new ProtocolError(message, Reason.clientIdentifierNotValid, 'login_refused')
  }
  if (properties.authenticationMethod !== undefined) {
    const message = 'it asks for enhanced authentication; use a username and password, or a certificate'
    throw new ProtocolError(message, Reason.badAuthenticationMethod, 'login_refused') // [MQTT-4.12.0-1]
  }
  if (properties.authenticationData) throw new ProtocolError('it gave authentication data but no method')
}
