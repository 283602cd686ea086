import type { Api } from '../../../api/api.js'
import { listed, PAGING, pageRequest, readTimeRange, TIME_RANGE } from '../../../api/paging.js'
import { Closed, OneOf } from '../../../common/shapes.js'
import { Type } from '../../../common/typebox.js'
import type { Measurements } from './measurements.js'
import { USAGE_STATUSES, usageSessionView } from './usage-session.js'
import { NewUsageSession, type UsageSessions } from './usage-sessions.js'

const tags = ['Usage sessions']
const params = Type.Object({ id: Type.String() })
const Usage = Type.Object({ id: Type.String(), usageName: Type.String() })
const Filter = Closed({
  ...PAGING,
  deviceId: Type.Optional(Type.String()),
  status: Type.Optional(OneOf(USAGE_STATUSES)),
})
const MeasurementFilter = Closed({
  ...PAGING,
  ...TIME_RANGE,
  points: Type.Optional(
    Type.Integer({ minimum: 1, maximum: 1000, description: 'An even sample of at most so many, in place of a page' }),
  ),
})
const readers = { access: 'user' } as const

interface Parts {
  usageSessions: UsageSessions
  measurements: Measurements
  zone: string
}

export function usageSessionRoutes(app: Api, { usageSessions, measurements, zone }: Parts): void {
  app.post(
    '/devices/:id/sessions/:usageName',
    {
      config: { access: 'operator', audit: { action: 'session.start', idField: 'sessionId' } },
      schema: { summary: 'Start a usage session on a biot device', tags, params: Usage, body: NewUsageSession },
    },
    async ({ actor, params, body }, reply) => {
      reply.status(201)
      return usageSessionView(await usageSessions.begin(actor, params.id, params.usageName, body))
    },
  )

  app.get(
    '/sessions',
    { config: readers, schema: { summary: 'List sessions', tags, querystring: Filter } },
    async ({ actor, query }, reply) =>
      listed(reply, await usageSessions.list(actor, query, pageRequest(query))).map(usageSessionView),
  )

  app.get(
    '/sessions/:id',
    { config: readers, schema: { summary: 'Read a session', tags, params } },
    async ({ actor, params }) => usageSessionView(await usageSessions.get(actor, params.id)),
  )

  app.delete(
    '/sessions/:id',
    {
      config: { access: 'operator', audit: { action: 'session.stop', idField: 'sessionId' } },
      schema: { summary: 'Stop a session', tags, params },
    },
    async ({ actor, params }) => usageSessionView(await usageSessions.end(actor, params.id)),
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
      const session = await usageSessions.get(actor, params.id)
      const range = readTimeRange(query, zone)
      const found = query.points
        ? measurements.sample(session, range, query.points)
        : measurements.list(session, range, pageRequest(query))
      return listed(reply, await found)
    },
  )
}
