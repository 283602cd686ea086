import { Type } from 'typebox'
import { Closed, OneOf } from '../../common/shapes.js'
import { SESSION_STATUSES, sessionView } from '../../router/sessions/usage-session.js'
import { NewSession } from '../../router/sessions/usage-sessions.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest, readTimeRange, TIME_RANGE } from '../paging.js'

const tags = ['Usage sessions']
const params = Type.Object({ id: Type.String() })
const Usage = Type.Object({ id: Type.String(), usageName: Type.String() })
const Filter = Closed({
  ...PAGING,
  deviceId: Type.Optional(Type.String()),
  status: Type.Optional(OneOf(SESSION_STATUSES)),
})
const MeasurementFilter = Closed({
  ...PAGING,
  ...TIME_RANGE,
  points: Type.Optional(
    Type.Integer({ minimum: 1, maximum: 1000, description: 'An even sample of at most so many, in place of a page' }),
  ),
})
const readers = { access: 'user' } as const
const operators = { access: 'operator' } as const

export function sessionRoutes(app: Api, { sessions, measurements, zone }: Services): void {
  app.post(
    '/devices/:id/sessions/:usageName',
    {
      config: operators,
      schema: { summary: 'Start a usage session on a biot device', tags, params: Usage, body: NewSession },
    },
    async ({ actor, params, body }, reply) => {
      reply.status(201)
      return sessionView(await sessions.begin(actor, params.id, params.usageName, body))
    },
  )

  app.get(
    '/sessions',
    { config: readers, schema: { summary: 'List sessions', tags, querystring: Filter } },
    async ({ actor, query }, reply) =>
      listed(reply, await sessions.list(actor, query, pageRequest(query))).map(sessionView),
  )

  app.get(
    '/sessions/:id',
    { config: readers, schema: { summary: 'Read a session', tags, params } },
    async ({ actor, params }) => sessionView(await sessions.get(actor, params.id)),
  )

  app.delete(
    '/sessions/:id',
    { config: operators, schema: { summary: 'Stop a session', tags, params } },
    async ({ actor, params }) => sessionView(await sessions.end(actor, params.id)),
  )

  app.get(
    '/sessions/:id/measurements',
    {
      config: readers,
      schema: {
        summary: "List a session's measurements",
        tags,
        params,
        querystring: MeasurementFilter,
      },
    },
    async ({ actor, params, query }, reply) => {
      const session = await sessions.get(actor, params.id)
      const range = readTimeRange(query, zone)
      const found = query.points
        ? measurements.sample(session, range, query.points)
        : measurements.list(session, range, pageRequest(query))
      return listed(reply, await found)
    },
  )
}
