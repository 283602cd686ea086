import type { QoS } from '../port.js'
import type { DeliveryOptions, Session } from '../sessions/session.js'
import type { Subscription } from '../wire/client-packets.js'
import type { Envelope } from './envelope.js'

/** How one session gets a topic's messages. */
export interface Target extends DeliveryOptions {
  session: Session
  qos: QoS
}

/** Overlapping subscriptions give one message, at their highest QoS and with all their identifiers [MQTT-3.3.4-2]. */
export function targetOf(session: Session, subscriptions: Subscription[], group?: string): Target {
  const target: Target = { session, qos: 0, retainAsPublished: false, identifiers: undefined, group }
  for (const { qos, retainAsPublished, identifier } of subscriptions) {
    if (qos > target.qos) target.qos = qos
    if (retainAsPublished) target.retainAsPublished = true
    if (identifier) target.identifiers = [...(target.identifiers ?? []), identifier]
  }
  return target
}

export function isFor({ session }: Target, { except }: Envelope): boolean {
  return except === undefined || (except !== session.record.principal.name && except !== session.record.id)
}
