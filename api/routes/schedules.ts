import { Type } from 'typebox'
import { checkSees } from '../../access/actors.js'
import { Closed, NullableLabel, OneOf } from '../../common/shapes.js'
import { COMMAND_FIELDS } from '../../router/commands/options.js'
import { SCHEDULE_STATUSES, scheduleView } from '../../scheduler/schedule.js'
import { NewSchedule, Preview, ScheduleEdit } from '../../scheduler/schedules.js'
import { TimingInput } from '../../scheduler/timing.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Schedules']
const config = { access: 'user' } as const
const senders = { access: 'sender' } as const
const params = Type.Object({ id: Type.String() })
const Paging = Closed(PAGING)
const Filter = Closed({
  ...PAGING,
  status: Type.Optional(OneOf(SCHEDULE_STATUSES)),
  sort: Type.Optional(Type.Unsafe<'next'>({ enum: ['next'], description: 'The active ones, soonest first' })),
})
const DeviceSchedule = Closed({ name: Type.Optional(NullableLabel), schedule: TimingInput, ...COMMAND_FIELDS })

export function scheduleRoutes(app: Api, { schedules, devices }: Services): void {
  app.post(
    '/schedules',
    { config: senders, schema: { summary: 'Add a schedule', tags, body: NewSchedule } },
    async ({ actor, body }, reply) => {
      reply.status(201)
      return scheduleView(await schedules.create(actor, body))
    },
  )

  app.get(
    '/schedules',
    { config, schema: { summary: 'List schedules', tags, querystring: Filter } },
    async ({ actor, query }, reply) =>
      listed(reply, await schedules.list(actor, query, pageRequest(query))).map(scheduleView),
  )

  app.post(
    '/schedules/preview',
    { config, schema: { summary: 'The times at which a schedule would run', tags, body: Preview } },
    async ({ body }) => schedules.preview(body),
  )

  app.get(
    '/schedules/:id',
    { config, schema: { summary: 'Read a schedule', tags, params } },
    async ({ actor, params }) => scheduleView(await schedules.get(actor, params.id)),
  )

  app.patch(
    '/schedules/:id',
    { config: senders, schema: { summary: 'Change, pause or resume a schedule', tags, params, body: ScheduleEdit } },
    async ({ actor, params, body }) => scheduleView(await schedules.edit(actor, params.id, body)),
  )

  for (const path of ['/schedules/:id', '/commands/schedule/:id']) {
    app.delete(
      path,
      { config: senders, schema: { summary: 'Cancel a schedule', tags, params } },
      async ({ actor, params }) => scheduleView(await schedules.cancel(actor, params.id)),
    )
  }

  app.post(
    '/schedules/:id/run',
    { config: senders, schema: { summary: 'Run a schedule now', tags, params } },
    ({ actor, params }) => schedules.runNow(actor, params.id),
  )

  app.get(
    '/schedules/:id/runs',
    { config, schema: { summary: "List a schedule's runs", tags, params, querystring: Paging } },
    async ({ actor, params, query }, reply) =>
      listed(reply, await schedules.runs(actor, params.id, pageRequest(query))),
  )

  app.post(
    '/devices/:id/commands/schedule',
    { config: senders, schema: { summary: 'Schedule a command for a device', tags, params, body: DeviceSchedule } },
    async ({ actor, params, body: { name, schedule, ...order } }, reply) => {
      reply.status(201)
      return scheduleView(await schedules.create(actor, { name, schedule, command: { deviceId: params.id, ...order } }))
    },
  )

  app.get(
    '/devices/:id/commands/schedule',
    { config, schema: { summary: 'List what is still to run for a device', tags, params, querystring: Paging } },
    async ({ actor, params, query }, reply) => {
      checkSees(actor, params.id)
      return listed(reply, await schedules.stillToRunFor(actor, devices.get(params.id), pageRequest(query))).map(
        scheduleView,
      )
    },
  )
}
