import { NewPanel, PanelEdit } from '../../access/panels.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { bearerToken } from '../authentication.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Panels']
const config = { access: 'user' } as const
const params = Type.Object({ id: Type.String() })

export function panelRoutes(app: Api, { panels, logins }: Services): void {
  app.post('/panels', { schema: { summary: 'Add a tab to the console', tags, body: NewPanel } }, ({ body }, reply) => {
    reply.status(201)
    return panels.create(body)
  })

  app.get(
    '/panels',
    { config, schema: { summary: 'List panels', tags, querystring: Closed(PAGING) } },
    async ({ query }, reply) => listed(reply, pageOf(panels.all(), pageRequest(query))),
  )

  app.patch(
    '/panels/:id',
    { schema: { summary: 'Change a panel', tags, params, body: PanelEdit } },
    ({ params, body }) => panels.edit(params.id, body),
  )

  app.delete(
    '/panels/:id',
    { schema: { summary: 'Delete a panel, and void its tokens', tags, params } },
    ({ params }) => panels.remove(params.id),
  )

  app.post(
    '/auth/panel',
    {
      config,
      schema: {
        summary: 'Get the refresh token that a panel is handed',
        tags,
        body: Closed({ panelId: Type.String() }),
      },
    },
    async (request) => ({ token: await logins.issueForPanel(bearerToken(request) ?? '', request.body.panelId) }),
  )
}
