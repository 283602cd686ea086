import type { ClientAdapter } from '../aedes/adapter.js'
import type { Inbox } from '../delivery/inbox.js'
import type { Outbox } from '../delivery/outbox.js'
import type { DisconnectReason } from '../port.js'
import {
  checkPacketId,
  readAcknowledgment,
  readDisconnect,
  readSubscribe,
  readUnsubscribe,
} from '../wire/client-packets.js'
import type { FrameReader } from '../wire/frame-reader.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import * as Packet from '../wire/packets.js'
import { malformed, ProtocolError } from '../wire/packets.js'
import { Reason } from '../wire/reason-codes.js'
import type { ConnectedClient } from './connected-clients.js'
import type { Subscriber } from './subscriber.js'

/** A session's way to its client. */
export interface Line {
  readonly adapter: ClientAdapter
  readonly writer: PacketWriter
  proceed(): void
  fail(error: unknown): void
  close(reason: DisconnectReason): void
}

/** What the packets act on. */
interface Active {
  client: ConnectedClient
  line: Line
  inbox: Inbox
  outbox: Outbox
  subscriber: Subscriber
  hasSaidGoodbye: boolean
}

/** Takes any packet after the CONNECT but a PUBLISH. The next one must wait for the promise, if one is returned. */
export function handleControlPacket(active: Active, reader: FrameReader): Promise<void> | undefined {
  const { writer, adapter } = active.line
  const { version } = writer
  const type = reader.header >> 4
  // MQTT 3.1 sets DUP on any packet that it sends again.
  const header = version === 3 ? reader.header & ~Packet.DUP_FLAG : reader.header
  if (type === 0 || header !== Packet.headerOf(type)) throw malformed('its packet has wrong flags') // [MQTT-2.1.3-1]
  switch (type) {
    case Packet.PUBACK:
    case Packet.PUBREC:
    case Packet.PUBREL:
    case Packet.PUBCOMP:
      return void acknowledge(active, type, reader)
    case Packet.SUBSCRIBE:
      return subscribe(active, readSubscribe(reader.body, version))
    case Packet.UNSUBSCRIBE:
      return unsubscribe(active, readUnsubscribe(reader.body, version))
    case Packet.PINGREQ:
      if (reader.end > reader.bodyStart) throw malformed('its PINGREQ is too long')
      writer.pingresp()
      adapter.pinged()
      // So that a run of them counts against the client's fair share.
      return Promise.resolve()
    case Packet.DISCONNECT:
      return disconnect(active, readDisconnect(reader.body, version))
    default:
      throw new ProtocolError(`it sent a packet of type ${type}, which is out of place`)
  }
}

function acknowledge({ line, inbox, outbox }: Active, type: number, reader: FrameReader): void {
  const length = reader.end - reader.bodyStart
  if (length < 2 || (length > 2 && line.writer.version < 5)) throw malformed('its acknowledgment has a wrong length')
  const packetId = checkPacketId(reader.bytes.readUInt16BE(reader.bodyStart))
  const verdict = length > 2 ? readAcknowledgment(reader.body, type) : undefined
  if (type === Packet.PUBREL) inbox.release(packetId)
  else outbox.acknowledged(type, packetId, verdict)
}

async function subscribe(
  { client, inbox, subscriber, line }: Active,
  { packetId, requests }: ReturnType<typeof readSubscribe>,
): Promise<void> {
  // A bridge gets no echo, and the retain flags as they were published.
  if (client.info.isBridge) {
    for (const request of requests) Object.assign(request, { noLocal: true, retainAsPublished: true })
  }
  if (!inbox.isIdle) await inbox.idle()
  await subscriber.subscribe(requests, (verdicts) => line.writer.suback(packetId, verdicts))
}

async function unsubscribe(
  { inbox, subscriber, line }: Active,
  { packetId, filters }: ReturnType<typeof readUnsubscribe>,
): Promise<void> {
  await inbox.idle()
  const existed = await subscriber.unsubscribe(filters)
  const codes = existed.map((each) => (each ? Reason.success : Reason.noSubscriptionExisted))
  line.writer.unsuback(packetId, codes)
}

async function disconnect(active: Active, { code, properties }: ReturnType<typeof readDisconnect>): Promise<void> {
  const { record } = active.client.session
  const expirySeconds = properties.sessionExpiryInterval ?? record.expirySeconds
  if (record.expirySeconds === 0 && expirySeconds !== 0) {
    throw new ProtocolError('its DISCONNECT has a Session Expiry Interval, and its CONNECT had none')
  }
  record.expirySeconds = expirySeconds
  // These hold whatever ends the connection while its last messages are stored.
  active.hasSaidGoodbye = true
  if (code === Reason.success) active.client.will = undefined
  await active.inbox.idle()
  active.line.close('CLIENT_INITIATED_DISCONNECT')
}
