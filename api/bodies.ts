import type { FastifySchemaCompiler } from 'fastify'
import type { TSchema } from 'typebox'
import { bytesToParse, heapHasRoom, noMemory } from '../common/heap.js'
import { parseJson } from '../common/json.js'
import { checker } from '../common/validation.js'
import { readRequest } from '../router/requests.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Api } from './api.js'

const LARGE_BYTES = 256 * 1024

/** Reads every body as JSON, whatever its content type claims. */
export function readRequests(app: Api, runtime: Runtime): void {
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (request, body: Buffer, done) => {
    if (body.length === 0) return done(null, undefined)
    const hasOwnLimit = request.routeOptions.bodyLimit > runtime.limits.maxRequestBytes
    const isLarge = body.length > LARGE_BYTES
    if (isLarge && !heapHasRoom('passing', bytesToParse(body))) return done(noMemory('a request of this size'))
    if (request.routeOptions.config.rawBody) return done(null, body)
    try {
      done(null, hasOwnLimit ? parseJson(body, runtime.limits.maxJsonDepth) : readRequest(body, runtime))
    } catch (error) {
      done(error as Error)
    }
  })
}

const checkRequests: FastifySchemaCompiler<TSchema> = ({ schema }) => {
  const check = checker(schema)
  return (data) => {
    try {
      return { value: check(data ?? {}) }
    } catch (error) {
      return { error: Object.assign(new Error('The request is not valid'), { cause: error }) }
    }
  }
}

/** Checks requests against their routes' schemas. Given at the start, these keep Fastify from loading compilers of its own. */
export const COMPILERS = {
  buildValidator: () => checkRequests,
  buildSerializer: () => () => JSON.stringify,
} as never
