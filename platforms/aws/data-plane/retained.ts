import type { Api } from '../../../api/api.js'
import type { BrokerPort, RetainedMessage } from '../../../broker/port.js'
import { Refusal } from '../../../common/errors.js'
import { jsonBytes } from '../../../common/json.js'
import { Closed } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { Type } from '../../../common/typebox.js'
import { AWS_ROUTE, tags, topicIn } from './conventions.js'

const MAX_RESULTS = 200
/** A narrow role may have to pass over many messages, and others must not wait for that. */
const READS_A_TURN = 500

const Paging = Closed({
  maxResults: Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_RESULTS })),
  nextToken: Type.Optional(Type.String({ description: 'From the page before' })),
})

function summaryOf({ topic, qos, storedAt = 0 }: RetainedMessage): object {
  return { topic, qos, lastModifiedTime: storedAt }
}

function positionIn(nextToken: string): string {
  const position = Buffer.from(nextToken, 'base64url').toString('latin1')
  if (/^[!-~]{1,1600}$/.test(position)) return position
  throw new Refusal('invalid_request', '"nextToken" is not one that this route has given')
}

export function retainedRoutes(app: Api, broker: BrokerPort): void {
  const config = { ...AWS_ROUTE, access: 'user' } as const

  app.get(
    '/retainedMessage',
    { config, schema: { summary: 'List the retained messages that you may receive', tags, querystring: Paging } },
    async ({ actor, query: { maxResults = MAX_RESULTS, nextToken } }) => {
      const retainedTopics: object[] = []
      let last = ''
      let reads = 0
      for await (const message of broker.retained(undefined, nextToken ? positionIn(nextToken) : undefined)) {
        if (++reads % READS_A_TURN === 0) await new Promise(setImmediate)
        if (!actor.rights.mayReceive(message.topic)) continue
        if (retainedTopics.length === maxResults)
          return { retainedTopics, nextToken: Buffer.from(last).toString('base64url') }
        retainedTopics.push({ ...summaryOf(message), payloadSize: message.payload.length })
        last = message.position
      }
      return { retainedTopics }
    },
  )

  app.get(
    '/retainedMessage/*',
    { config, schema: { summary: "Read a topic's retained message", tags, querystring: Closed({}) } },
    async (request) => {
      const { name, rights } = request.actor
      const topic = topicIn(request)
      if (!rights.mayReceive(topic)) throw new Refusal('forbidden', `${name} may not subscribe to ${quote(topic)}`)
      for await (const message of broker.retained(topic)) {
        const pairs = message.properties?.userProperties?.map(([key, value]) => ({ [key]: value }))
        const userProperties = pairs && jsonBytes(pairs).toString('base64')
        return { ...summaryOf(message), payload: message.payload.toString('base64'), userProperties }
      }
      throw new Refusal('not_found', `There is no retained message on ${quote(topic)}`)
    },
  )
}
