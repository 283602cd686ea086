import type { MessageProperties, UserProperty } from '../../common/message-properties.js'
import { topicFault } from '../../common/topics.js'
import { encodeInteger, encodeSized, encodeVarint, Fields } from './fields.js'
import { malformed, NO_BYTES, ProtocolError } from './packets.js'

export interface Properties extends MessageProperties {
  subscriptionIdentifier?: number | number[]
  sessionExpiryInterval?: number
  assignedClientIdentifier?: string
  serverKeepAlive?: number
  authenticationMethod?: string
  authenticationData?: Buffer
  requestProblemInformation?: boolean
  willDelayInterval?: number
  requestResponseInformation?: boolean
  serverReference?: string
  reasonString?: string
  receiveMaximum?: number
  topicAliasMaximum?: number
  topicAlias?: number
  maximumPacketSize?: number
}

/** Where in a client's packets properties stand. */
export type Place = 'CONNECT' | 'will' | 'PUBLISH' | 'acknowledgment' | 'SUBSCRIBE' | 'UNSUBSCRIBE' | 'DISCONNECT'

interface Type<Value> {
  read(fields: Fields): Value
  encode(value: Value): Buffer
}

const flag: Type<boolean> = {
  read(fields) {
    const byte = fields.byte()
    if (byte > 1) throw new ProtocolError(`a property that is 0 or 1 has the value ${byte}`)
    return byte === 1
  },
  encode: (value) => encodeInteger(value ? 1 : 0, 1),
}
const uint16: Type<number> = { read: (fields) => fields.uint16(), encode: (value) => encodeInteger(value, 2) }
const uint32: Type<number> = { read: (fields) => fields.uint32(), encode: (value) => encodeInteger(value, 4) }
const varint: Type<number> = { read: (fields) => fields.varint(), encode: encodeVarint }
const string: Type<string> = { read: (fields) => fields.string(), encode: encodeSized }
const binary: Type<Buffer> = { read: (fields) => fields.binary(), encode: encodeSized }
const pair: Type<UserProperty> = {
  read: (fields) => [fields.string(), fields.string()],
  encode: ([name, value]) => Buffer.concat([encodeSized(name), encodeSized(value)]),
}

const MESSAGE: Place[] = ['PUBLISH', 'will']

/** Section 2.2.2.2. A property with no place is one that only the server sends. */
const PROPERTIES: Record<keyof Properties, [id: number, type: Type<unknown>, places: Place[] | 'all']> = {
  payloadFormatIndicator: [0x01, flag, MESSAGE],
  messageExpiryInterval: [0x02, uint32, MESSAGE],
  contentType: [0x03, string, MESSAGE],
  responseTopic: [0x08, string, MESSAGE],
  correlationData: [0x09, binary, MESSAGE],
  subscriptionIdentifier: [0x0b, varint, ['SUBSCRIBE', 'PUBLISH']],
  sessionExpiryInterval: [0x11, uint32, ['CONNECT', 'DISCONNECT']],
  assignedClientIdentifier: [0x12, string, []],
  serverKeepAlive: [0x13, uint16, []],
  authenticationMethod: [0x15, string, ['CONNECT']],
  authenticationData: [0x16, binary, ['CONNECT']],
  requestProblemInformation: [0x17, flag, ['CONNECT']],
  willDelayInterval: [0x18, uint32, ['will']],
  requestResponseInformation: [0x19, flag, ['CONNECT']],
  serverReference: [0x1c, string, ['DISCONNECT']],
  reasonString: [0x1f, string, ['acknowledgment', 'DISCONNECT']],
  receiveMaximum: [0x21, uint16, ['CONNECT']],
  topicAliasMaximum: [0x22, uint16, ['CONNECT']],
  topicAlias: [0x23, uint16, ['PUBLISH']],
  userProperties: [0x26, pair, 'all'],
  maximumPacketSize: [0x27, uint32, ['CONNECT']],
}

const NAMES = new Map(Object.entries(PROPERTIES).map(([name, [id]]) => [id, name as keyof Properties]))
const NEVER_ZERO: (keyof Properties)[] = ['subscriptionIdentifier', 'receiveMaximum', 'maximumPacketSize']

/** Reads the length of the properties, and then them. */
export function readProperties(fields: Fields, place: Place): Properties {
  return decodeProperties(fields.take(fields.varint()), place)
}

export function decodeProperties(bytes: Buffer, place: Place): Properties {
  const properties: Properties = {}
  for (const fields = new Fields(bytes); !fields.isAtEnd; ) {
    const id = fields.varint()
    const name = NAMES.get(id)
    if (!name) throw malformed(`its ${place} has the property 0x${id.toString(16)}, which no client may send`)
    const [, type, places] = PROPERTIES[name]
    if (places !== 'all' && !places.includes(place)) throw malformed(`its ${place} may not have the property ${name}`)
    const value = type.read(fields)
    if (name === 'userProperties') {
      properties.userProperties ??= []
      properties.userProperties.push(value as UserProperty)
      continue
    }
    if (name in properties) throw new ProtocolError(`its ${place} has the property ${name} twice`)
    if (value === 0 && NEVER_ZERO.includes(name)) throw new ProtocolError(`its ${name} is 0`)
    ;(properties as Record<string, unknown>)[name] = value
  }
  const fault = properties.responseTopic !== undefined && topicFault(properties.responseTopic)
  if (fault) throw new ProtocolError(`its response topic is no topic: ${fault}`) // [MQTT-3.3.2-14]
  return properties
}

/** Without their length in front. A list gives its property once for each item. */
export function encodeProperties(properties: Properties): Buffer {
  const parts: Buffer[] = []
  for (const name in properties) {
    const value = properties[name as keyof Properties]
    if (value === undefined) continue
    const [id, type] = PROPERTIES[name as keyof Properties]
    for (const item of Array.isArray(value) ? value : [value]) parts.push(encodeInteger(id, 1), type.encode(item))
  }
  return parts.length > 0 ? Buffer.concat(parts) : NO_BYTES
}

/** Joins encoded properties, and puts their length in front. */
export function propertyBlock(...parts: Buffer[]): Buffer {
  return Buffer.concat([encodeVarint(parts.reduce((sum, { length }) => sum + length, 0)), ...parts])
}
