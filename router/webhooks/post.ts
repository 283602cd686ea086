import { createHmac } from 'node:crypto'
import { request as httpRequest } from 'node:http'
import { request as httpsRequest } from 'node:https'
import { type Clock, SECOND } from '../../common/clock.js'
import { messageOf, systemCodeOf } from '../../common/errors.js'
import { printable, shorten } from '../../common/text.js'
import { VERSION } from '../../common/version.js'
import { addressFault, checkedLookup } from './addresses.js'
import { keyOf, type Webhook } from './webhook.js'

const TIMEOUT_SECONDS = 15

export interface Answer {
  /** `null` if the receiver gave none. */
  status: number | null
  /** `null` for a success. */
  error: string | null
  retryAfterMs?: number
}

function faultOf(status: number): string | null {
  if (status >= 200 && status < 300) return null
  const isRedirect = status >= 300 && status < 400
  return `The receiver answered ${status}${isRedirect ? '. Redirects are not followed: give the final URL' : ''}`
}

/** One attempt, signed as Standard Webhooks says. It never rejects, and reads no more of the answer than its head. */
export function post(
  { url, headers, secret }: Webhook,
  { webhookId, body }: { webhookId: string; body: string },
  { clock, signal }: { clock: Clock; signal: AbortSignal },
): Promise<Answer> {
  const target = new URL(url)
  const fault = addressFault(target.hostname)
  if (fault) return Promise.resolve({ status: null, error: fault })
  const timestamp = Math.floor(clock.now() / SECOND)
  const signature = createHmac('sha256', keyOf(secret)).update(`${webhookId}.${timestamp}.${body}`).digest('base64')
  const request = (target.protocol === 'https:' ? httpsRequest : httpRequest)(target, {
    method: 'POST',
    agent: false,
    lookup: checkedLookup(),
    signal,
    headers: {
      'content-type': 'application/json',
      'user-agent': `Signalbox/${VERSION}`,
      ...Object.fromEntries(headers),
      'content-length': Buffer.byteLength(body),
      'webhook-id': webhookId,
      'webhook-timestamp': timestamp,
      'webhook-signature': `v1,${signature}`,
    },
  })
  return new Promise((resolve) => {
    const finish = (answer: Answer): void => {
      cancelTimer()
      request.destroy()
      resolve(answer)
    }
    const fail = (error: string): void => finish({ status: null, error })
    const cancelTimer = clock.after(TIMEOUT_SECONDS * SECOND, () => fail(`No answer within ${TIMEOUT_SECONDS} seconds`))
    request.on('response', ({ statusCode: status = 0, headers }) =>
      finish({ status, error: faultOf(status), retryAfterMs: Number(headers['retry-after']) * SECOND || 0 }),
    )
    // When each of a name's addresses has failed, the error has a code and no message.
    request.on('error', (error) => fail(printable(shorten(messageOf(error).trim() || `${systemCodeOf(error)}`))))
    request.on('close', () => fail('The receiver hung up without an answer'))
    request.end(body)
  })
}
