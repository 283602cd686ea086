import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import Fastify, { type FastifyInstance, type RouteOptions } from 'fastify'
import { VERSION } from '../common/version.js'
import { COMPILERS } from './bodies.js'

/** An app that serves /openapi.json and /docs for another's routes. Those are only described here, never served. */
export async function buildReference(routes: RouteOptions[]): Promise<FastifyInstance> {
  const app = Fastify({
    exposeHeadRoutes: false,
    routerOptions: { ignoreTrailingSlash: true },
    schemaController: { compilersFactory: COMPILERS },
  })
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'Signalbox',
        version: VERSION,
        description:
          'A reply is the record itself. A list is an array, newest first, with the header X-Total-Count. ' +
          'An error is `{"error": {"code", "message", "details"}}`.',
      },
      components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
    },
    transform: ({ schema, url, route }) => {
      const { access = 'admin' } = route.config ?? {}
      return { url, schema: { ...schema, security: access === 'public' ? [] : [{ token: [] }], 'x-access': access } }
    },
  })
  for (const { method, url, schema, config } of routes)
    app.route({ method, url, schema, config, handler: (_request, reply) => reply.callNotFound() })
  app.get('/openapi.json', { schema: { hide: true } }, async () => app.swagger())
  // Its files and its "Try it out" are addressed from the page, which a proxy may serve under a sub-path.
  await app.register(swaggerUi, {
    routePrefix: '/docs',
    indexPrefix: '.',
    transformSpecification: (specification) => ({ ...specification, servers: [{ url: '..' }] }),
    transformSpecificationClone: false,
    theme: { title: 'Signalbox API' },
  })
  return app
}
