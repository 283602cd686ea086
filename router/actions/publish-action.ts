import type { Actor } from '../../access/actors.js'
import type { Message, QoS } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { AnyJson, Closed, OneOf } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import { type Static, Type } from '../../common/typebox.js'
import { checkProperties, propertiesFrom, WrittenProperties } from '../written-properties.js'

export const IsTemplate = Type.Optional(
  Type.Boolean({ description: "Whether the payload's strings are Liquid templates" }),
)

export const PublishInput = Closed({
  topic: Type.String(),
  payload: Type.Unsafe<Json>({ ...AnyJson, description: 'A string is sent as it is, anything else as JSON' }),
  template: IsTemplate,
  qos: Type.Optional(OneOf([0, 1, 2])),
  retain: Type.Optional(Type.Boolean()),
  properties: Type.Optional(WrittenProperties),
})

export interface Publish {
  topic: string
  payload: Json
  template?: true | undefined
  qos: QoS
  retain: boolean
  properties?: WrittenProperties | undefined
  /** The payload as it was written, where writing it again would give other bytes. */
  text?: string | undefined
  /** A reaction asked for it, so it triggers none. */
  isQuiet?: boolean | undefined
}

export function readPublish(
  { topic, payload, qos = 1, retain = false, properties, template }: Static<typeof PublishInput>,
  text?: string,
): Publish {
  if (properties) checkProperties(properties, 'publish.properties')
  return {
    topic,
    payload,
    template: template || undefined,
    qos,
    retain,
    properties,
    text: text === JSON.stringify(payload) ? undefined : text,
  }
}

export function checkTopic(topic: string, field: string): void {
  const fault = topicFault(topic)
  if (fault) throw new Refusal('invalid_topic', `${field}: ${fault}`, { field })
}

export function checkPublish(actor: Actor, { topic }: Publish): void {
  checkTopic(topic, 'publish.topic')
  if (!actor.rights.mayPublish(topic))
    throw new Refusal('forbidden', `${actor.name} may not publish to ${quote(topic)}`)
}

export function publishedMessage({ topic, payload, qos, retain, properties, text }: Publish): Message {
  return {
    topic,
    qos,
    retain,
    properties: propertiesFrom(properties),
    payload: Buffer.from(text ?? (typeof payload === 'string' ? payload : JSON.stringify(payload))),
  }
}
