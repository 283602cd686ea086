import { Refusal } from '../common/errors.js'
import { type MessageProperties, type UserPropertyObject, userPropertyList } from '../common/message-properties.js'
import { Closed } from '../common/shapes.js'
import { topicFault } from '../common/topics.js'
import { type Static, Type } from '../common/typebox.js'

const MAX_STRING_BYTES = 65_535
const FORBIDDEN_IN_STRINGS = /[\0\p{Surrogate}]/u

/** MQTT 5 properties as JSON has them: under MQTT.js's names, with the Correlation Data as text. */
export const WrittenProperties = Closed({
  payloadFormatIndicator: Type.Optional(Type.Boolean()),
  messageExpiryInterval: Type.Optional(Type.Integer({ minimum: 1, maximum: 2 ** 32 - 1 })),
  contentType: Type.Optional(Type.String()),
  responseTopic: Type.Optional(Type.String()),
  correlationData: Type.Optional(Type.String()),
  userProperties: Type.Optional(
    Type.Unsafe<UserPropertyObject>({
      type: 'object',
      additionalProperties: { type: ['string', 'array'], items: { type: 'string' } },
    }),
  ),
})
export type WrittenProperties = Static<typeof WrittenProperties>

/** Refuses what the schema lets through and MQTT does not. `path` is what to call the properties. */
export function checkProperties(properties: WrittenProperties, path: string): void {
  const { contentType = '', correlationData = '', responseTopic, userProperties = {} } = properties
  const texts = { contentType: [contentType], correlationData: [correlationData] }
  for (const [name, list] of Object.entries({ ...texts, userProperties: userPropertyList(userProperties).flat() })) {
    const field = `${path}.${name}`
    if (list.some((text) => Buffer.byteLength(text) > MAX_STRING_BYTES))
      throw new Refusal('invalid_request', `"${field}" has a text of over ${MAX_STRING_BYTES} bytes`, { field })
    if (list.some((text) => FORBIDDEN_IN_STRINGS.test(text)))
      throw new Refusal('invalid_request', `"${field}" has a character that MQTT forbids`, { field })
  }
  const fault = responseTopic !== undefined && topicFault(responseTopic)
  if (fault) throw new Refusal('invalid_topic', `${path}.responseTopic: ${fault}`, { field: `${path}.responseTopic` })
}

export function propertiesFrom(written: WrittenProperties | undefined): MessageProperties | undefined {
  if (!written) return undefined
  const { correlationData, userProperties, ...plain } = written
  return {
    ...plain,
    ...(correlationData !== undefined && { correlationData: Buffer.from(correlationData) }),
    ...(userProperties && { userProperties: userPropertyList(userProperties) }),
  }
}
