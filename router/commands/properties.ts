import type { Peer } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import type { MessageProperties } from '../../common/message-properties.js'
import type { Dialect } from '../dialects/dialect.js'
import { propertiesFrom } from '../written-properties.js'
import { type Command, NEVER } from './command.js'
import { ID_PREFIX } from './command-keys.js'

const LONGEST_ID = 64

/** What a command carries to a connection that speaks MQTT 5. A verbatim one keeps the properties that it was given. */
export function commandProperties(
  dialect: Dialect,
  { commandId, deviceId, type, status, expiresAt, verbatim }: Command,
  peer: Peer,
  now: number,
): MessageProperties | undefined {
  if (peer.info.protocolVersion !== 5) return undefined
  const canExpire = (status === 'queued' || status === 'sent') && expiresAt !== NEVER
  const messageExpiryInterval = canExpire ? Math.max(1, Math.ceil((expiresAt - now) / SECOND)) : undefined
  if (verbatim) return { ...propertiesFrom(verbatim.properties), messageExpiryInterval }
  return {
    messageExpiryInterval,
    contentType: dialect.encodeText ? 'text/plain' : 'application/json',
    responseTopic: dialect.resultTopic(deviceId, type, commandId),
    correlationData: Buffer.from(commandId),
  }
}

/** The command that a message names by its Correlation Data. Data of the device's own making names none. */
export function correlatedId(properties: MessageProperties | undefined): string | undefined {
  const data = properties?.correlationData
  const text = data && data.length <= LONGEST_ID ? data.toString() : undefined
  return text?.startsWith(ID_PREFIX) ? text : undefined
}
