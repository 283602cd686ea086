import type { FastifyRequest } from 'fastify'
import { awsErrorHeaders } from '../../../api/aws-errors.js'
import { Refusal } from '../../../common/errors.js'
import { topicFault } from '../../../common/topics.js'

export const tags = ['AWS data plane']

export const AWS_ROUTE = {
  logins: ['signature'],
  // The signature covers the body's bytes.
  rawBody: true,
  errorHeaders: awsErrorHeaders,
  errorBody: ({ message }: Refusal) => ({ message }),
} as const

/** All of the path after its first level. It is read from the URL, since the router drops a slash at its end. */
export function topicIn({ url }: FastifyRequest): string {
  const topic = decodeURIComponent(/^\/[^/?]*\/([^?]*)/.exec(url)?.[1] ?? '')
  const fault = topicFault(topic)
  if (fault) throw new Refusal('invalid_topic', `The path must end in a topic, but ${fault}`)
  return topic
}
