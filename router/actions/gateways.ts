import type { Actors } from '../../access/actors.js'
import type { Device, Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { matches } from '../../common/topics.js'
import { isBroad } from '../described/carriers.js'
import type { Activity } from '../devices/activity.js'

const MOST_CLIENTS = 1000

export interface GatewayParts {
  broker: BrokerPort
  principals: Principals
  actors: Actors
  activity: Activity
}

/**
 * Whether another client takes this topic for a device that has never logged in itself, and whose queue would therefore
 * never send. A user with a built-in role may be only watching, and counts only if readings come for the device.
 */
export async function hasGateway(parts: GatewayParts, device: Device, topic: string): Promise<boolean> {
  const { broker, principals, actors, activity } = parts
  if (device.signCommands || activity.hasBeenSeen(device.name) || !broker.hasAudience(topic)) return false
  const hasReadings = (await activity.telemetry.of(device.name)) !== undefined
  const where = ({ principal: { kind, name } }: { principal: { kind: string; name: string } }): boolean =>
    kind === 'device'
      ? (principals.device(name)?.topics.subscribe.length ?? 0) > 0
      : hasReadings || !actors.named(name)?.role?.isBuiltIn
  const { items } = await broker.inspection.clients.list({ where }, { offset: 0, limit: MOST_CLIENTS })
  return items.some(({ subscriptions }) =>
    subscriptions.some(({ filter }) => !isBroad(filter) && matches(filter, topic)),
  )
}
