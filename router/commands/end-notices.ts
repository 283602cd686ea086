import type { BrokerPort } from '../../broker/port.js'
import { jsonBytes } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import { type Command, commandView } from './command.js'

/** Publishes a command that has ended, in the commit that ends it. */
export function announceEnd(broker: BrokerPort, change: Change, command: Command): void {
  const topic = `$signalbox/commands/${command.deviceId}/${command.status}`
  if (!broker.hasAudience(topic)) return
  const followsReaction = command.source?.reactionId !== undefined || command.verbatim?.isQuiet
  broker.stage(change, { topic, payload: jsonBytes(commandView(command)), qos: 1, followsReaction })
}
