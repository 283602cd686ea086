import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import { VERSION } from '../common/version.js'
import type { Api } from './api.js'
import { addPublicPages } from './console-files.js'

/** Serves /openapi.json and /docs, made from the routes that are added after this. */
export async function describeRoutes(app: Api): Promise<void> {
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
  await addPublicPages(app, async (scope) => {
    scope.get('/openapi.json', { schema: { hide: true } }, async () => app.swagger())
    await scope.register(swaggerUi, { routePrefix: '/docs', theme: { title: 'Signalbox API' } })
  })
}
