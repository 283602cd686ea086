import type { User } from '../../access/principals.js'
import { NewUser, UserEdit } from '../../access/users.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Users']
const params = Type.Object({ name: Type.String() })

function userView({ name, role, passwordHash, mqttOnly, createdAt }: User): object {
  return { name, role, hasPassword: passwordHash !== null, ...(mqttOnly && { mqttOnly }), createdAt }
}

function withToken({ user, token }: { user: User; token: string }): object {
  return { ...userView(user), token }
}

export function userRoutes(app: Api, { users }: Services): void {
  app.post(
    '/users',
    { schema: { summary: 'Add a user; its token is shown this once', tags, body: NewUser } },
    async ({ body }, reply) => {
      reply.status(201)
      return withToken(await users.create(body))
    },
  )

  app.get(
    '/users',
    { schema: { summary: 'List users', tags, querystring: Closed(PAGING) } },
    async ({ query }, reply) => listed(reply, pageOf(users.all(), pageRequest(query))).map(userView),
  )

  app.get('/users/:name', { schema: { summary: 'Read a user', tags, params } }, async ({ params }) =>
    userView(users.get(params.name)),
  )

  app.patch(
    '/users/:name',
    { schema: { summary: "Change a user's role or password", tags, params, body: UserEdit } },
    async ({ params, body }) => userView(await users.edit(params.name, body)),
  )

  app.delete(
    '/users/:name',
    { schema: { summary: 'Delete a user and end its connections', tags, params } },
    async ({ params }) => userView(await users.remove(params.name)),
  )

  app.post('/users/:name/token', { schema: { summary: "Replace a user's token", tags, params } }, async ({ params }) =>
    withToken(await users.replaceToken(params.name)),
  )
}
