import { keyPart } from '../../persistence/keys.js'
import type { QoS } from '../port.js'

export const SESSION_RECORDS = 'session/'

/** One message in a session's stored queue. The value is the same for every session, so all else is in the key. */
export interface QueueEntry {
  key: string
  sequence: number
  packetId: number
  qos: QoS
  retain: boolean
  size: number
}

export function recordKey(clientId: string): string {
  return SESSION_RECORDS + keyPart(clientId)
}

/** A session's id is new each time it begins, so what an ended one leaves behind can be removed at leisure. */
export function contentsOf(sessionId: string): string {
  return `mqtt/${sessionId}/`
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

export function queueKey(queue: string, { sequence, packetId, qos, retain, size }: QueueEntry): string {
  return `${queue}${String(sequence).padStart(16, '0')}/${packetId}/${qos}${retain ? 'r' : ''}/${size}`
}

export function entryOfKey(key: string): QueueEntry {
  const [, , , sequence, packetId, flags = '', size] = key.split('/')
  const qos = Number(flags[0]) as QoS
  return {
    key,
    sequence: Number(sequence),
    packetId: Number(packetId),
    qos,
    retain: flags[1] === 'r',
    size: Number(size),
  }
}
