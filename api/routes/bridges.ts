import { BridgeEdit, NewBridge } from '../../broker/port.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Bridges']
const params = Type.Object({ name: Type.String() })

export function bridgeRoutes(app: Api, { broker: { bridges } }: Services): void {
  app.post(
    '/bridges',
    {
      config: { audit: { action: 'bridge.create' } },
      schema: { summary: 'Add a bridge to another broker', tags, body: NewBridge },
    },
    async ({ body }, reply) => {
      reply.status(201)
      return bridges.create(body)
    },
  )

  app.get(
    '/bridges',
    { schema: { summary: 'List bridges', tags, querystring: Closed(PAGING) } },
    async ({ query }, reply) => listed(reply, pageOf(bridges.list(), pageRequest(query))),
  )

  app.get('/bridges/:name', { schema: { summary: 'Read a bridge', tags, params } }, async ({ params }) =>
    bridges.get(params.name),
  )

  app.patch(
    '/bridges/:name',
    {
      config: { audit: { action: 'bridge.change' } },
      schema: { summary: 'Change a bridge; null removes a field', tags, params, body: BridgeEdit },
    },
    ({ params, body }) => bridges.edit(params.name, body),
  )

  app.delete(
    '/bridges/:name',
    {
      config: { audit: { action: 'bridge.delete' } },
      schema: { summary: 'Delete a bridge and the messages that wait for it', tags, params },
    },
    ({ params }) => bridges.remove(params.name),
  )
}
