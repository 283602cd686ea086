import { keyPart } from '../../persistence/keys.js'
import type { Principal, QoS } from '../port.js'

export const SESSION_RECORDS = 'session/'
export const SESSION_CONTENTS = 'mqtt/'

export interface SessionRecord {
  id: string
  clientId: string
  principal: Principal
  /** `null` while its client is connected. */
  idleSince: number | null
  /** The time of its entry in the due index, while it is idle. */
  expiresAt?: number | undefined
  /** Queued messages up to this sequence number may have been sent before. */
  sentThrough: number
}

/** One message in a session's stored queue. The value is the same for every session, so all else is in the key. */
export interface QueueEntry {
  key: string
  sequence: number
  packetId: number
  qos: QoS
  retain: boolean
  size: number
  /** Set if the message is stored apart, for several queues. */
  payloadId: string | undefined
}

export function recordKey(clientId: string): string {
  return SESSION_RECORDS + keyPart(clientId)
}

/** A session's id is new each time it begins, so what an ended one leaves behind can be removed at leisure. */
export function contentsOf(sessionId: string): string {
  return `${SESSION_CONTENTS}${sessionId}/`
}

export function queueOf(sessionId: string): string {
  return `${contentsOf(sessionId)}q/`
}

export function subscriptionsOf(sessionId: string): string {
  return `${contentsOf(sessionId)}s/`
}

/** The packet ids of QoS 2 messages that the client has sent and not yet released. */
export function receivedOf(sessionId: string): string {
  return `${contentsOf(sessionId)}r/`
}

/** Says that an observer has acted on a QoS 2 message whose receipt is not stored yet. */
export function observedKey(sessionId: string, packetId: number, name: string): string {
  return `${contentsOf(sessionId)}o/${packetId}/${keyPart(name)}`
}

export function payloadKey(payloadId: string): string {
  return `payload/${payloadId}`
}

export function readersOf(payloadId: string): string {
  return `payload-reader/${payloadId}/`
}

export function readerKey({ key, sequence, packetId, payloadId = '' }: QueueEntry): string {
  return `${readersOf(payloadId)}${key.split('/')[1]}/${sequence}/${packetId}`
}

export function queueKey(queue: string, { sequence, packetId, qos, retain, size, payloadId }: QueueEntry): string {
  const key = `${queue}${String(sequence).padStart(16, '0')}/${packetId}/${qos}${retain ? 'r' : ''}/${size}`
  return payloadId ? `${key}/${payloadId}` : key
}

export function isQueueKey(key: string): boolean {
  return key.split('/')[2] === 'q'
}

export function entryOfKey(key: string): QueueEntry {
  const [, , , sequence, packetId, flags = '', size, payloadId] = key.split('/')
  const qos = Number(flags[0]) as QoS
  return {
    key,
    sequence: Number(sequence),
    packetId: Number(packetId),
    qos,
    retain: flags[1] === 'r',
    size: Number(size),
    payloadId,
  }
}
