import { createHmac } from 'node:crypto'
import { Agent as HttpAgent, request as httpRequest } from 'node:http'
import { Agent as HttpsAgent, request as httpsRequest } from 'node:https'
import { type Clock, DAY, SECOND } from '../../common/clock.js'
import { messageOf, systemCodeOf } from '../../common/errors.js'
import { printable, shorten } from '../../common/text.js'
import { VERSION } from '../../common/version.js'
import { addressFault, checkedLookup } from './addresses.js'
import { contentTypeOf, keyOf, type Webhook } from './webhook.js'

const TIMEOUT_SECONDS = 15
const ANSWER_LENGTH = 500
/** The status is what counts, so its body is not waited for long. */
const BODY_WAIT_MS = SECOND
/** A shorter value is no credential, and would be found in any text. */
const SHORTEST_SECRET = 4

export interface Answer {
  /** `null` if the receiver gave none. */
  status: number | null
  /** `null` for a success. */
  error: string | null
  /** The start of the receiver's body. */
  answer?: string | undefined
  retryAfterMs?: number
  /** Another attempt would be refused too. */
  isFinal?: boolean
}

/** By protocol. Most servers close an idle connection after five seconds or more. */
export function newAgents(): Record<string, HttpAgent> {
  const options = { keepAlive: true, timeout: 2 * SECOND }
  return { 'http:': new HttpAgent(options), 'https:': new HttpsAgent(options) }
}

export interface Call {
  /** Without them, the call has a connection of its own. */
  agents?: Record<string, HttpAgent> | undefined
  clock: Clock
  signal: AbortSignal
  /** What must not be in the answer. Unless given, the values of the headers. */
  secrets?: string[]
}

function faultOf(status: number): string | null {
  if (status >= 200 && status < 300) return null
  if (status === 410) return 'The receiver answered 410: it is gone'
  const isRedirect = status >= 300 && status < 400
  return `The receiver answered ${status}${isRedirect ? '. Redirects are not followed: give the final URL' : ''}`
}

/** Seconds or an HTTP date, whose oldest form leaves its GMT out. No call waits for more than a day. */
function readRetryAfter(header = '', now: number): number {
  const seconds = Number(header)
  const ms = Number.isNaN(seconds) ? Date.parse(header.replace(/ \d{4}$/, '$& GMT')) - now : seconds * SECOND
  return Math.ceil(Math.min(Math.max(ms || 0, 0), DAY))
}

/** A receiver may repeat a header that it refuses, and headers are never shown again. */
export function startOfAnswer(body: string, secrets: string[]): string {
  const text = secrets
    .filter(({ length }) => length >= SHORTEST_SECRET)
    .reduce((rest, secret) => rest.replaceAll(secret, '…'), body)
  return printable(shorten(text.replace(/\s+/g, ' ').trim(), ANSWER_LENGTH))
}

/** One attempt, signed as Standard Webhooks says if it has a secret. It never rejects, and reads only the start of the answer. */
export function post(
  webhook: Omit<Webhook, 'secret'> & { secret: string | undefined },
  delivery: { webhookId: string; body: string },
  call: Call,
): Promise<Answer> {
  const { webhookId, body } = delivery
  const { clock, signal, agents, secrets = webhook.headers.flatMap(([, value]) => value.split(' ')) } = call
  const { url, headers, secret } = webhook
  const target = new URL(url)
  const fault = addressFault(target.hostname)
  if (fault) return Promise.resolve({ status: null, error: fault })
  const timestamp = Math.floor(clock.now() / SECOND)
  const signature =
    secret && createHmac('sha256', keyOf(secret)).update(`${webhookId}.${timestamp}.${body}`).digest('base64')
  const request = (target.protocol === 'https:' ? httpsRequest : httpRequest)(target, {
    method: 'POST',
    agent: agents?.[target.protocol] ?? false,
    lookup: checkedLookup(),
    signal,
    headers: {
      'content-type': contentTypeOf(webhook),
      'user-agent': `Signalbox/${VERSION}`,
      ...Object.fromEntries(headers),
      'content-length': Buffer.byteLength(body),
      'webhook-id': webhookId,
      'webhook-timestamp': timestamp,
      ...(signature && { 'webhook-signature': `v1,${signature}` }),
    },
  })
  return new Promise((resolve) => {
    let head: Answer | undefined
    let text = ''
    let isFinished = false
    /** Once there is a status, nothing that befalls the body changes it. */
    const finish = (error: string): void => {
      if (isFinished) return
      isFinished = true
      cancelTimer()
      // One that has been read to its end has given its connection back, and is not harmed.
      request.destroy()
      resolve(head ? { ...head, answer: startOfAnswer(text, secrets) } : { status: null, error })
    }
    let cancelTimer = clock.after(TIMEOUT_SECONDS * SECOND, () => finish(`No answer within ${TIMEOUT_SECONDS} seconds`))
    request.on('response', (response) => {
      const { statusCode: status = 0 } = response
      const error = faultOf(status)
      head = { status, error, retryAfterMs: error ? readRetryAfter(response.headers['retry-after'], clock.now()) : 0 }
      const enough = (): void => finish('')
      cancelTimer()
      cancelTimer = clock.after(BODY_WAIT_MS, enough)
      response.setEncoding('utf8').on('end', enough).on('error', enough)
      response.on('data', (chunk: string) => {
        text += chunk
        // More than is shown, so that a secret is not cut in two before it is taken out.
        if (text.length > 4 * ANSWER_LENGTH) enough()
      })
    })
    // When each of a name's addresses has failed, the error has a code and no message.
    request.on('error', (error) => {
      // The receiver may have closed a kept connection just as it was used.
      if (request.reusedSocket && !head && !isFinished && /ECONNRESET|EPIPE/.test(`${systemCodeOf(error)}`))
        resolve(post(webhook, delivery, { ...call, agents: undefined }))
      finish(printable(shorten(messageOf(error).trim() || `${systemCodeOf(error)}`)))
    })
    request.on('close', () => finish('The receiver hung up without an answer'))
    request.end(body)
  })
}
