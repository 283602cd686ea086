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
    // The page makes its links from the URL's last character, so a query must not be part of that.
    scope.addHook('onRequest', async ({ raw }) => {
      raw.url = raw.url?.split('?')[0]
    })
    // Its files and its "Try it out" are addressed from the page, which a proxy may serve under a sub-path.
    await scope.register(swaggerUi, {
      routePrefix: '/docs',
      indexPrefix: '.',
      transformSpecification: (specification) => ({ ...specification, servers: [{ url: '..' }] }),
      transformSpecificationClone: false,
      theme: { title: 'Signalbox API' },
    })
  })
}
