import { isDeepStrictEqual } from 'node:util'
import type { AedesPublishPacket, ConnectPacket, PublishPacket } from 'aedes'
import type { Clock } from '../../common/clock.js'
import { type MessageProperties, userPropertyList, userPropertyObject } from '../../common/message-properties.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import { type Envelope, envelopeOf, propertiesOf } from '../delivery/envelope.js'
import type { Message, QoS } from '../port.js'
import type { Connect } from '../wire/connect-packet.js'
import { decodeProperties, encodeProperties, type Properties } from '../wire/properties.js'

/* Between the broker's messages and the packet objects that Aedes shows to plugins. */

type PacketProperties = PublishPacket['properties']

export function packetOf(envelope: Envelope, clock: Clock, more?: Partial<AedesPublishPacket>): AedesPublishPacket {
  const { topic, payload, qos, retain = false } = envelope
  const properties = propertiesOf(envelope, clock)
  const packet = { cmd: 'publish', topic, payload, qos, retain, dup: false, ...more } as AedesPublishPacket
  if (properties) packet.properties = objectFormOf(properties)
  return packet
}

/** Throws if a plugin has made something that is no message. */
export function messageOfPacket(packet: Partial<PublishPacket>): Message {
  const { topic, qos = 0, retain, properties } = packet
  const payload = packet.payload ?? ''
  const fault = typeof topic === 'string' ? topicFault(topic) : 'the topic is not a string'
  if (fault) throw new TypeError(`The packet cannot be published: ${fault}`)
  if (![0, 1, 2].includes(qos)) throw new TypeError(`The packet's qos must be 0, 1 or 2, not ${quote(qos)}`)
  if (typeof payload !== 'string' && !((payload as unknown) instanceof Uint8Array)) {
    throw new TypeError("The packet's payload must be a Buffer or a string")
  }
  const message = { topic: topic as string, payload: Buffer.from(payload), qos: qos as QoS, retain: Boolean(retain) }
  return properties ? { ...message, properties: checkedFormOf(properties) } : message
}

/**
 * The message as a hook has left its packet. Properties that it did not touch keep their order. `shownExpiry` is the
 * interval that it was handed, which has shrunk since if the hook was slow.
 */
export function afterHook(
  envelope: Envelope,
  packet: Partial<PublishPacket>,
  shownExpiry: number | undefined,
  clock: Clock,
): Envelope {
  const { topic, payload, qos, retain = false, propertyBytes, expiresAt } = envelope
  const hasSameProperties = isDeepStrictEqual(
    withoutExpiry(packet.properties),
    withoutExpiry(packetOf(envelope, clock).properties),
  )
  const isSame = packet.topic === topic && packet.payload === payload && packet.qos === qos && packet.retain === retain
  const hasSameExpiry = packet.properties?.messageExpiryInterval === shownExpiry
  if (isSame && hasSameProperties && hasSameExpiry) return envelope
  const changed = envelopeOf(messageOfPacket(packet), clock.now(), undefined, envelope.sender)
  if (hasSameProperties) changed.propertyBytes = propertyBytes
  if (hasSameExpiry) changed.expiresAt = expiresAt
  return changed
}

export function connectPacketOf(connect: Connect): ConnectPacket {
  const { version, clientId, cleanStart, keepAlive, username, password, will, properties } = connect
  const protocolId = version === 3 ? 'MQIsdp' : 'MQTT'
  const packet: ConnectPacket = {
    cmd: 'connect',
    protocolId,
    protocolVersion: version,
    clientId,
    clean: cleanStart,
    keepalive: keepAlive,
    username,
    password,
  }
  if (will) packet.will = { topic: will.topic, payload: will.payload, qos: will.qos, retain: will.retain }
  if (version === 5) packet.properties = objectFormOf(properties)
  return packet
}

/** The CONNECT as `preConnect` has left its packet. */
export function afterPreConnect(connect: Connect, packet: ConnectPacket): Connect {
  const { clientId, clean = true, keepalive = 0, username, password } = packet
  const will = packet.will && { ...connect.will, ...messageOfPacket({ ...packet.will, properties: undefined }) }
  const secret = password === undefined ? undefined : Buffer.from(password)
  return {
    ...connect,
    clientId: String(clientId),
    cleanStart: clean,
    keepAlive: keepalive,
    username,
    password: secret,
    will,
  }
}

function objectFormOf({ userProperties, ...rest }: Properties): PacketProperties {
  return userProperties ? { ...rest, userProperties: userPropertyObject(userProperties) } : rest
}

/** By way of the wire, so that no subscriber is sent what the server would refuse from a client. */
function checkedFormOf(given: NonNullable<PacketProperties>): MessageProperties {
  const { payloadFormatIndicator, messageExpiryInterval, contentType, responseTopic } = given
  const correlationData = given.correlationData && Buffer.from(given.correlationData)
  const userProperties = given.userProperties && userPropertyList(given.userProperties)
  const properties = {
    payloadFormatIndicator,
    messageExpiryInterval,
    contentType,
    responseTopic,
    correlationData,
    userProperties,
  }
  return decodeProperties(encodeProperties(properties), 'PUBLISH')
}

function withoutExpiry(properties: PacketProperties): PacketProperties {
  return { ...properties, messageExpiryInterval: undefined }
}
