import { isUtf8 } from 'node:buffer'
import type { Api } from '../../../api/api.js'
import type { BrokerPort } from '../../../broker/port.js'
import { Refusal } from '../../../common/errors.js'
import { isObject } from '../../../common/json.js'
import { type MessageProperties, type UserProperty, userPropertyObject } from '../../../common/message-properties.js'
import { Closed, OneOf } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { type Static, Type } from '../../../common/typebox.js'
import { checkProperties } from '../../../router/written-properties.js'
import { AWS_ROUTE, tags, topicIn } from './conventions.js'

const FORMAT = 'x-amz-mqtt5-payload-format-indicator'
const CORRELATION = 'x-amz-mqtt5-correlation-data'
const USER_PROPERTIES = 'x-amz-mqtt5-user-properties'

const Base64 = Type.String({ pattern: '^[A-Za-z0-9+/]*={0,2}$', patternHint: 'Base64' })
const Query = Closed({
  qos: Type.Optional(OneOf([0, 1])),
  retain: Type.Optional(Type.Boolean()),
  contentType: Type.Optional(Type.String()),
  responseTopic: Type.Optional(Type.String()),
  messageExpiry: Type.Optional(Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1, description: 'In seconds' })),
})
const Headers = Type.Object({
  [FORMAT]: Type.Optional(OneOf(['UNSPECIFIED_BYTES', 'UTF8_DATA'])),
  [CORRELATION]: Type.Optional(Base64),
  [USER_PROPERTIES]: Type.Optional(Base64),
})

export function publishRoute(app: Api, broker: BrokerPort): void {
  app.post(
    '/topics/*',
    {
      config: {
        ...AWS_ROUTE,
        access: 'user',
        logins: [...AWS_ROUTE.logins, 'certificate'],
        // As over MQTT, where the router records what goes to a command topic.
        audit: { action: 'mqtt.publish', refusalsOnly: true },
      },
      schema: { summary: 'Publish the body on a topic', tags, querystring: Query, headers: Headers },
    },
    async (request) => {
      const { actor, query, headers } = request
      const topic = topicIn(request)
      if (!actor.rights.mayPublish(topic))
        throw new Refusal('forbidden', `${actor.name} may not publish to ${quote(topic)}`)
      const payload = (request.body as Buffer | undefined) ?? Buffer.alloc(0)
      const properties = propertiesOf(query, headers)
      if (properties.payloadFormatIndicator && !isUtf8(payload))
        throw new Refusal('invalid_request', 'The payload is said to be UTF8_DATA, but is not UTF-8')
      const message = { topic, payload, qos: query.qos ?? 0, retain: query.retain ?? false, properties }
      await broker.publish(message, { kind: actor.kind, name: actor.name })
      return { message: 'OK' }
    },
  )
}

function propertiesOf(query: Static<typeof Query>, headers: Static<typeof Headers>): MessageProperties {
  const { contentType, responseTopic, messageExpiry } = query
  const { [FORMAT]: format, [CORRELATION]: correlation, [USER_PROPERTIES]: encoded } = headers
  const userProperties = encoded ? readUserProperties(encoded) : undefined
  checkProperties({ contentType, responseTopic, userProperties: userPropertyObject(userProperties ?? []) }, 'publish')
  return {
    ...{ contentType, responseTopic, userProperties },
    messageExpiryInterval: messageExpiry,
    payloadFormatIndicator: format === 'UTF8_DATA' || undefined,
    correlationData: correlation === undefined ? undefined : Buffer.from(correlation, 'base64'),
  }
}

function readUserProperties(encoded: string): UserProperty[] {
  let list: unknown
  try {
    list = JSON.parse(Buffer.from(encoded, 'base64').toString())
  } catch {
    // Refused below, with the form that is wanted.
  }
  const pairs = Array.isArray(list) && list.every(isObject) ? list.flatMap((each) => Object.entries(each)) : undefined
  if (pairs?.every((pair): pair is UserProperty => typeof pair[1] === 'string')) return pairs
  throw new Refusal('invalid_request', 'userProperties must be JSON like [{"name": "value"}], with text as the values')
}
