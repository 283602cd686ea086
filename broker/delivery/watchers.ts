import type { QoS } from '../port.js'
import type { Envelope } from './envelope.js'

/**
 * What plugins see of messages, and may do about them. Each step is taken only while its flag is set, so that a hook
 * or event that nobody uses costs nothing.
 */
export interface Watchers {
  readonly checksPublish: boolean
  readonly checksForward: boolean
  readonly hearsPublished: boolean
  readonly hearsAcknowledged: boolean
  /** The message to go on with, which a hook may have changed, or why it is refused. */
  authorizePublish(envelope: Envelope, packetId?: number): Envelope | Error | Promise<Envelope | Error>
  authorizeForward(client: object, envelope: Envelope, qos: QoS, isRetained: boolean): Envelope | undefined
  published(envelope: Envelope): void
  acknowledged(client: object, packetId: number, qos: QoS, envelope: Envelope | undefined): void
}
