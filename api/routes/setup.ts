import { AnyObject, Closed, OneOf } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { auditEventOf } from '../audit-trail.js'

const tags = ['Workspace']
/** It is one commit, so it cannot come in parts. */
const MAX_SETUP_BYTES = 64 * 1024 * 1024

const Format = Closed({ format: Type.Optional(OneOf(['yaml', 'json'])) })
const Wish = Closed({
  setup: AnyObject,
  dryRun: Type.Optional(Type.Boolean()),
  prune: Type.Optional(Type.Boolean({ description: 'Delete what the given sections lack' })),
  deletions: Type.Optional(
    Type.String({ description: "From a dry run's reply. Nothing is changed if other things would be deleted by now" }),
  ),
})

/** What they call is loaded at its first use. */
export function setupRoutes(app: Api, services: Services): void {
  app.get(
    '/setup',
    {
      config: { audit: { action: 'setup.export' } },
      schema: { summary: 'Export the set-up, with no secrets', tags, querystring: Format },
    },
    async (request, reply) => {
      const { exportSetup, yamlOf } = await import('../setup/export.js')
      const setup = await exportSetup(services)
      await services.audit.record(auditEventOf(request, services))
      if (request.query.format === 'json') return setup
      reply.type('application/yaml; charset=utf-8')
      return yamlOf(setup)
    },
  )

  app.get('/setup/schema', { schema: { summary: 'The JSON Schema of a set-up', tags } }, async () =>
    (await import('../setup/resources.js')).fileSchema(),
  )

  app.post(
    '/setup',
    {
      bodyLimit: MAX_SETUP_BYTES,
      config: { audit: { action: 'setup.apply', refusalsOnly: true } },
      schema: { summary: 'Make the server match a set-up, all or nothing', tags, body: Wish },
    },
    async ({ actor, body }) => (await import('../setup/apply.js')).applySetup(services, actor, body),
  )
}
