import { Type } from 'typebox'
import { Closed, OneOf } from '../../common/shapes.js'
import { SCHEDULE_STATUSES, scheduleView } from '../../scheduler/schedule.js'
import { NewSchedule } from '../../scheduler/schedules.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Schedules']
const config = { access: 'user' } as const
const params = Type.Object({ id: Type.String() })
const Filter = Closed({ ...PAGING, status: Type.Optional(OneOf(SCHEDULE_STATUSES)) })

export function scheduleRoutes(app: Api, { schedules }: Services): void {
  app.post(
    '/schedules',
    { config, schema: { summary: 'Add a schedule', tags, body: NewSchedule } },
    async ({ actor, body }, reply) => {
      reply.status(201)
      return scheduleView(await schedules.create(actor, body))
    },
  )

  app.get(
    '/schedules',
    { config, schema: { summary: 'List schedules', tags, querystring: Filter } },
    async ({ query }, reply) => listed(reply, await schedules.list(query.status, pageRequest(query))).map(scheduleView),
  )

  app.get('/schedules/:id', { config, schema: { summary: 'Read a schedule', tags, params } }, async ({ params }) =>
    scheduleView(await schedules.get(params.id)),
  )

  app.delete(
    '/schedules/:id',
    { config, schema: { summary: 'Cancel a schedule', tags, params } },
    async ({ actor, params }) => scheduleView(await schedules.cancel(actor, params.id)),
  )

  app.get(
    '/schedules/:id/runs',
    { config, schema: { summary: "List a schedule's runs", tags, params, querystring: Closed(PAGING) } },
    async ({ params, query }, reply) => listed(reply, await schedules.runs(params.id, pageRequest(query))),
  )
}
