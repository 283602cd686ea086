import type { QoS, Tracker } from '../port.js'
import type { DeliveryOptions } from '../sessions/session.js'
import type { QueueEntry } from '../sessions/session-keys.js'
import type { Envelope } from './envelope.js'

/* What stands in an outbox's line. */

/** About what a waiting message costs in memory beside its bytes. */
const ITEM_OVERHEAD = 200
export const SOURCE_WEIGHT = 1000

export interface Item {
  /** Absent when only the PUBREL of a QoS 2 message remains to be sent. */
  envelope: Envelope | undefined
  qos: QoS
  flags: number
  entry?: QueueEntry | undefined
  target?: Pick<DeliveryOptions, 'identifiers' | 'group'> | undefined
  tracker?: Tracker
  /** A plugin has sent it to this client, whatever its subscriptions and rights. */
  isDirect?: boolean | undefined
  /** An earlier connection has been sent it, so it no longer expires [MQTT-4.3.3-7] [MQTT-4.4.0-1]. */
  isRepeat?: boolean
}

/** Stored messages that take a place in the line, and are read only as fast as the client takes them. */
export interface Source {
  /** Called when its turn has come. */
  open(): AsyncIterator<Item[]>
  onFailure(error: unknown): void
}

export function weightOf({ topicBytes, propertyBytes, payload }: Envelope): number {
  return ITEM_OVERHEAD + topicBytes.length + propertyBytes.length + payload.length
}
