import { sortable } from '../../common/ids.js'
import { keyPart } from '../../persistence/keys.js'
import type { Principal, QoS } from '../port.js'
import type { Subscription } from '../wire/client-packets.js'

export const SESSION_RECORDS = 'session/'
export const SESSION_CONTENTS = 'mqtt/'
const SEQUENCE_DIGITS = 16

export interface SessionRecord {
  id: string
  clientId: string
  principal: Principal
  /** `null` while its client is connected. */
  idleSince: number | null
  /** In a cluster, the node that its client is connected to. */
  nodeId?: string | undefined
  /** The time of its entry in the due index, while it is idle. */
  expiresAt?: number | undefined
  /** Queued messages up to this sequence number may have been sent before. */
  sentThrough: number
  /** Those up to this one surely have been. A crash raises only the other. */
  writtenThrough?: number | undefined
  /** MQTT 5's Session Expiry Interval. Without one, or past it, the setting counts. */
  expirySeconds?: number | undefined
  /** As it was when last stored. While its client is here, the session has the present state. */
  owedRetained?: OwedRetained[] | undefined
}

/** A subscription whose retained messages have not all been read. */
export interface OwedRetained extends Subscription {
  /** Taken as it came into effect. Its retained messages have this place in the queue, ahead of later ones. */
  sequence: number
  /** The key at which the reading goes on. */
  from?: string | undefined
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
  expiresAt: number | undefined
  /** The shared subscription by which it came, if it did. */
  group: string | undefined
  /** A plugin has sent it to this client alone. */
  isDirect: boolean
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

export function queueKey(queue: string, entry: QueueEntry): string {
  const { sequence, packetId, qos, retain, isDirect, size, payloadId, expiresAt, group } = entry
  const flags = `${qos}${retain ? 'r' : ''}${isDirect ? 'd' : ''}`
  const key = `${queuePlace(queue, sequence)}/${packetId}/${flags}/${size}`
  if (expiresAt !== undefined || group) return `${key}/${payloadId ?? ''}/${expiresAt ?? ''}/${group ?? ''}`
  return payloadId ? `${key}/${payloadId}` : key
}

/** What the keys of the messages with this sequence number start with. */
export function queuePlace(queue: string, sequence: number): string {
  return queue + sortable(sequence, 10, SEQUENCE_DIGITS)
}

export function isQueueKey(key: string): boolean {
  return key.split('/')[2] === 'q'
}

export function entryOfKey(key: string): QueueEntry {
  const [, , , sequence, packetId, flags = '', size, payloadId, expiresAt, group] = key.split('/')
  const qos = Number(flags[0]) as QoS
  return {
    key,
    sequence: Number(sequence),
    packetId: Number(packetId),
    qos,
    retain: flags[1] === 'r',
    isDirect: flags.endsWith('d'),
    size: Number(size),
    payloadId: payloadId || undefined,
    expiresAt: expiresAt ? Number(expiresAt) : undefined,
    group: group || undefined,
  }
}
