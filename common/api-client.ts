import { type IncomingMessage, request as plainRequest } from 'node:http'
import { request as secureRequest } from 'node:https'
import { text } from 'node:stream/consumers'
import { type ErrorBody, messageOf, SetupError, systemCodeOf } from './errors.js'

export interface Endpoint {
  url: string
  token?: string | undefined
  ca?: string | undefined
  /** What to do about a refused token. */
  tokenAdvice?: string
}

/** The server said no. */
export class ApiError extends SetupError {
  readonly body: ErrorBody

  constructor(body: ErrorBody) {
    super(body.message)
    this.body = body
  }
}

/** A path whose values stay within their own segments. */
export function path(parts: TemplateStringsArray, ...values: (string | number)[]): string {
  return String.raw({ raw: parts }, ...values.map(encodeURIComponent))
}

/** Calls a running server's HTTP API. */
export class ApiClient {
  readonly endpoint: Endpoint

  constructor(endpoint: Endpoint) {
    this.endpoint = endpoint
  }

  as(token: string): ApiClient {
    return new ApiClient({ ...this.endpoint, token })
  }

  async call<Reply>(method: string, route: string, body?: unknown): Promise<Reply> {
    return this.#json(await this.open(method, route, body))
  }

  /** Every page of a list. `route` ends in `?` or `&`. */
  async list<Item>(route: string): Promise<Item[]> {
    const items: Item[] = []
    for (let page = 1; ; page++) {
      const some = await this.call<Item[]>('GET', `${route}limit=1000&page=${page}`)
      items.push(...some)
      if (some.length < 1000) return items
    }
  }

  /** The reply of a request that succeeded, unread. */
  async open(method: string, route: string, body?: unknown): Promise<IncomingMessage> {
    const response = await this.#send(method, route, body).catch((error) => {
      throw new SetupError(`Cannot reach a server at ${this.endpoint.url}: ${adviceOn(error)}`)
    })
    if ((response.statusCode ?? 0) < 300) return response
    const reply = await this.#json<ErrorBody & { error?: ErrorBody }>(response)
    const { code, message, details } = reply.error ?? reply
    const advice = response.statusCode === 401 && this.endpoint.tokenAdvice
    throw new ApiError({ code, details, message: advice ? `The server refused the token. ${advice}` : message })
  }

  #send(method: string, route: string, body: unknown): Promise<IncomingMessage> {
    const { url, token, ca } = this.endpoint
    const bytes = body === undefined || Buffer.isBuffer(body) ? body : Buffer.from(JSON.stringify(body))
    const headers = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(bytes && { 'content-type': 'application/json', 'content-length': bytes.length }),
    }
    const request = url.startsWith('https:') ? secureRequest : plainRequest
    return new Promise((resolve, reject) => {
      request(url, { method, path: new URL(url).pathname.replace(/\/$/, '') + route, headers, ca }, resolve)
        .on('error', reject)
        .end(bytes)
    })
  }

  async #json<Reply>(response: IncomingMessage): Promise<Reply> {
    try {
      return JSON.parse(await text(response))
    } catch {
      throw new SetupError(
        `${this.endpoint.url} did not answer as Signalbox does (HTTP ${response.statusCode}). Check the address`,
      )
    }
  }
}

function adviceOn(error: unknown): string {
  const code = systemCodeOf(error) ?? ''
  if (code === 'ECONNREFUSED') return 'nothing listens there. Is it running?'
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return "its certificate is for other names. Add this one to the server's SIGNALBOX_TLS_NAMES"
  if (/CERT|SIGNATURE/.test(code)) return 'its certificate is not trusted. Save its /ca.pem and give that with --ca'
  if (code === 'ECONNRESET' || code === 'EPROTO') return 'it hung up. Check that http or https fits the port'
  return messageOf(error) || code
}
