import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import { isRefusal, Refusal } from '../common/errors.js'
import { printable, shorten } from '../common/text.js'
import type { Runtime } from '../runtime/runtime.js'

/** The path alone: a query can hold a token. */
export function pathOf(request: FastifyRequest): string {
  return printable(shorten(request.url.split('?')[0] ?? ''))
}

/** What a client is told of any error. */
export function refusalOf(error: unknown, { log, drops, limits }: Runtime): Refusal {
  if (isRefusal(error)) return error
  const { code, cause, statusCode = 500, message } = error as FastifyError
  if (isRefusal(cause)) return cause
  if (code === 'FST_ERR_CTP_BODY_TOO_LARGE') {
    const refusal = new Refusal(
      'too_large',
      `The body is over ${limits.maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`,
    )
    drops.record('request_too_large', {}, `Refused an HTTP request. ${refusal.message}`)
    return refusal
  }
  if (statusCode === 404) return new Refusal('not_found', 'There is no such file')
  if (statusCode < 500) return new Refusal('invalid_request', printable(shorten(message)))
  log.error({ err: error }, 'A request failed')
  return new Refusal('internal_error', "Something went wrong in the server; the server's log has the details")
}

export function sendRefusal(request: FastifyRequest, reply: FastifyReply, refusal: Refusal): FastifyReply {
  const retryAfter = refusal.details?.retryAfterSeconds
  if (retryAfter) reply.header('retry-after', retryAfter)
  if (refusal.status === 401) reply.header('www-authenticate', 'Bearer')
  reply.headers(request.routeOptions.config?.errorHeaders?.(refusal) ?? {})
  const body = request.routeOptions.config?.errorBody?.(refusal) ?? { error: refusal.toJSON() }
  return reply.status(refusal.status).type('application/json').send(JSON.stringify(body))
}
