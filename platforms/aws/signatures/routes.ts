import type { Api } from '../../../api/api.js'
import { listed, PAGING, pageRequest } from '../../../api/paging.js'
import { pageOf } from '../../../common/paging.js'
import { Closed } from '../../../common/shapes.js'
import { Type } from '../../../common/typebox.js'
import type { AccessKey, AccessKeys } from './access-keys.js'

const tags = ['Users']
const params = Type.Object({ name: Type.String() })

function view({ accessKeyId, user, createdAt }: AccessKey): object {
  return { accessKeyId, user, createdAt }
}

export function accessKeyRoutes(app: Api, keys: AccessKeys): void {
  app.post(
    '/users/:name/access-keys',
    {
      config: { audit: { action: 'access-key.create', idField: 'accessKeyId' } },
      schema: { summary: "Add a key for AWS's SDKs; its secret is shown this once", tags, params, body: Closed({}) },
    },
    async ({ params }, reply) => {
      const key = await keys.create(params.name)
      reply.status(201)
      return { ...view(key), secretAccessKey: key.secretAccessKey }
    },
  )

  app.get(
    '/users/:name/access-keys',
    { schema: { summary: "List a user's access keys", tags, params, querystring: Closed(PAGING) } },
    async ({ params, query }, reply) => listed(reply, pageOf(keys.of(params.name), pageRequest(query))).map(view),
  )

  app.delete(
    '/users/:name/access-keys/:id',
    {
      config: { audit: { action: 'access-key.delete', idField: 'accessKeyId' } },
      schema: {
        summary: 'Delete an access key and close the WebSockets that used it',
        tags,
        params: Type.Object({ name: Type.String(), id: Type.String() }),
      },
    },
    async ({ params }) => view(await keys.remove(params.name, params.id)),
  )
}
