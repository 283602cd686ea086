import type { FastifyInstance, RouteOptions } from 'fastify'
import type { Api } from './api.js'
import { addPublicPages } from './console-files.js'

const PATHS = ['/openapi.json', '/docs', '/docs/*']

/** Serves /openapi.json and /docs, made from the routes that are added after this. Most servers are never asked, so it waits until then. */
export async function describeRoutes(app: Api): Promise<void> {
  const routes: RouteOptions[] = []
  let reference: Promise<FastifyInstance> | undefined
  app.addHook('onRoute', (route) => {
    if (route.method !== 'HEAD' && !route.schema?.hide) routes.push(route)
  })
  await addPublicPages(app, async (scope) => {
    for (const path of PATHS) {
      scope.get(path, { schema: { hide: true } }, async (request, reply) => {
        reference ??= import('./reference.js').then(({ buildReference }) => buildReference(routes))
        // The page makes its links from the URL's last character, so a query must not be part of that.
        const answer = await (await reference).inject({ url: request.url.split('?')[0], headers: request.headers })
        if (answer.statusCode === 404) return reply.callNotFound()
        return reply.code(answer.statusCode).headers(answer.headers).send(answer.rawPayload)
      })
    }
  })
}
