import { filterFault, isShared } from '../../common/topics.js'
import type { QoS } from '../port.js'
import { Fields } from './fields.js'
import { malformed, ProtocolError, type ProtocolVersion, PUBREC } from './packets.js'
import { type Place, type Properties, readProperties } from './properties.js'
import { Reason, type Verdict } from './reason-codes.js'

/* Reads the packets that follow a client's CONNECT, but for PUBLISH, which the inbox reads in place. */

/** Stored as JSON, so an option that is off is left out. */
export interface Subscription {
  filter: string
  qos: QoS
  noLocal?: true | undefined
  retainAsPublished?: true | undefined
  identifier?: number | undefined
}

export interface SubscriptionRequest extends Subscription {
  /** Retained messages are sent always (0), for a new subscription (1), or never (2). */
  retainHandling: number
}

/** The codes that each packet may carry [MQTT-3.4.2-1] [MQTT-3.6.2-1] [MQTT-3.14.2-1]. */
const RECEIPT_CODES = [0x00, 0x10, 0x80, 0x83, 0x87, 0x90, 0x91, 0x97, 0x99]
const RELEASE_CODES = [0x00, 0x92]
const DISCONNECT_CODES = [0x00, 0x04, 0x80, 0x81, 0x82, 0x83, 0x90, 0x93, 0x94, 0x95, 0x96, 0x97, 0x98, 0x99]

export function readSubscribe(
  body: Buffer,
  version: ProtocolVersion,
): { packetId: number; requests: SubscriptionRequest[] } {
  const fields = new Fields(body)
  const packetId = readPacketId(fields)
  const properties = version === 5 ? readProperties(fields, 'SUBSCRIBE') : {}
  const requests = readList(fields, (filter): SubscriptionRequest => {
    const options = fields.byte()
    if (options & (version === 5 ? 0xc0 : 0xfc)) throw malformed('its SUBSCRIBE sets reserved bits') // [MQTT-3.8.3-5]
    const [qos, retainHandling] = [options & 3, options >> 4]
    if (qos > 2) throw new ProtocolError('it asks for a QoS above 2')
    if (retainHandling > 2) throw new ProtocolError('it asks for Retain Handling 3')
    const noLocal = (options & 0x04) !== 0 || undefined
    if (noLocal && isShared(filter)) throw new ProtocolError('it sets No Local on a shared subscription') // [MQTT-3.8.3-4]
    const retainAsPublished = (options & 0x08) !== 0 || undefined
    const identifier = properties.subscriptionIdentifier as number | undefined
    return { filter, qos: qos as QoS, noLocal, retainAsPublished, identifier, retainHandling }
  })
  return { packetId, requests }
}

export function readUnsubscribe(body: Buffer, version: ProtocolVersion): { packetId: number; filters: string[] } {
  const fields = new Fields(body)
  const packetId = readPacketId(fields)
  if (version === 5) readProperties(fields, 'UNSUBSCRIBE')
  return { packetId, filters: readList(fields, (filter) => filter) }
}

/** What follows the packet id of an MQTT 5 PUBACK, PUBREC, PUBREL or PUBCOMP. */
export function readAcknowledgment(body: Buffer, type: number): Verdict {
  const codes = type <= PUBREC ? RECEIPT_CODES : RELEASE_CODES
  const { code, properties } = readEnding(new Fields(body, 2), 'acknowledgment', codes)
  return { code, text: properties.reasonString }
}

export function readDisconnect(body: Buffer, version: ProtocolVersion): { code: number; properties: Properties } {
  if (version < 5 && body.length > 0) throw malformed('its DISCONNECT is too long')
  return readEnding(new Fields(body), 'DISCONNECT', DISCONNECT_CODES)
}

export function checkPacketId(packetId: number): number {
  if (packetId === 0) throw new ProtocolError('its packet id is 0') // [MQTT-2.2.1-3]
  return packetId
}

function readPacketId(fields: Fields): number {
  return checkPacketId(fields.uint16())
}

function readList<Item>(fields: Fields, readRest: (filter: string) => Item): Item[] {
  if (fields.isAtEnd) throw new ProtocolError('its packet names no topic filter') // [MQTT-3.8.3-2] [MQTT-3.10.3-2]
  const items: Item[] = []
  while (!fields.isAtEnd) {
    const filter = fields.string()
    const fault = filterFault(filter)
    if (fault) throw new ProtocolError(fault, Reason.topicFilterInvalid)
    items.push(readRest(filter))
  }
  return items
}

/** A reason code and then properties, either of which may be left out. */
function readEnding(fields: Fields, place: Place, codes: number[]): { code: number; properties: Properties } {
  const code = fields.isAtEnd ? Reason.success : fields.byte()
  if (!codes.includes(code)) throw new ProtocolError(`its ${place} may not have the reason code 0x${code.toString(16)}`)
  const properties = fields.isAtEnd ? {} : readProperties(fields, place)
  if (!fields.isAtEnd) throw malformed(`its ${place} goes on after its properties`)
  return { code, properties }
}
