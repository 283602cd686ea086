import { type Actor, checkSees } from '../../access/actors.js'
import { Closed, NullableLabel, OneOf } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { withNewSecret } from '../../router/actions/action.js'
import { COMMAND_FIELDS } from '../../router/commands/options.js'
import { OnlyIf } from '../../router/guards/guard.js'
import { type Run, runTrouble, runView, SCHEDULE_STATUSES, type Schedule } from '../../scheduler/schedule.js'
import { NewSchedule, Preview, ScheduleEdit, Upcoming } from '../../scheduler/schedules.js'
import { TimingInput } from '../../scheduler/timing.js'
import type { Api, Services } from '../api.js'
import { idempotencyKey } from '../idempotency-key.js'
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
const DeviceSchedule = Closed({
  name: Type.Optional(NullableLabel),
  schedule: TimingInput,
  onlyIf: Type.Optional(OnlyIf),
  ...COMMAND_FIELDS,
})

export function scheduleRoutes(
  app: Api,
  { schedules, commands, devices, deliveries, receivers, troubles }: Services,
): void {
  async function withTrouble(reader: Actor, schedule: Schedule): Promise<object> {
    const { scheduleId, status, action } = schedule
    const trouble =
      status === 'cancelled'
        ? null
        : (runTrouble(await schedules.latestRun(schedule)) ?? (await troubles.of(scheduleId, action)))
    return { ...schedules.view(reader, schedule), trouble }
  }
  /** That a run has made its command does not say that the device has had it. */
  async function withStatus(reader: Actor, run: Run): Promise<object> {
    const command = run.commandId ? await commands.get(reader, run.commandId).catch(() => undefined) : undefined
    return { ...runView(reader, run), commandStatus: command?.status }
  }
  const allWithTrouble = (reader: Actor, all: Schedule[]): Promise<object[]> =>
    Promise.all(all.map((each) => withTrouble(reader, each)))

  app.post(
    '/schedules',
    { config: senders, schema: { summary: 'Add a schedule', tags, body: NewSchedule } },
    async (request, reply) => {
      const { actor, body } = request
      reply.status(201)
      const schedule = await schedules.create(actor, body, idempotencyKey(request))
      await receivers.revive(schedule.action.webhook, body)
      return withNewSecret(await withTrouble(actor, schedule), schedule.action, body)
    },
  )

  app.get(
    '/schedules',
    { config, schema: { summary: 'List schedules', tags, querystring: Filter } },
    async ({ actor, query }, reply) =>
      allWithTrouble(actor, listed(reply, await schedules.list(actor, query, pageRequest(query)))),
  )

  app.post(
    '/schedules/preview',
    { config, schema: { summary: 'The times at which a schedule would run', tags, body: Preview } },
    async ({ body }) => schedules.preview(body),
  )

  app.get(
    '/schedules/:id',
    { config, schema: { summary: 'Read a schedule', tags, params } },
    async ({ actor, params }) => withTrouble(actor, await schedules.get(actor, params.id)),
  )

  app.patch(
    '/schedules/:id',
    { config: senders, schema: { summary: 'Change, pause or resume a schedule', tags, params, body: ScheduleEdit } },
    async ({ actor, params, body }) => {
      const before = await schedules.get(actor, params.id)
      const schedule = await schedules.edit(actor, params.id, body)
      await receivers.revive(schedule.action.webhook, body)
      return withNewSecret(await withTrouble(actor, schedule), schedule.action, body, before.action)
    },
  )

  for (const path of ['/schedules/:id', '/commands/schedule/:id']) {
    app.delete(
      path,
      { config: senders, schema: { summary: 'Cancel a schedule', tags, params } },
      async ({ actor, params }) => withTrouble(actor, await schedules.cancel(actor, params.id)),
    )
  }

  app.post(
    '/schedules/:id/run',
    { config: senders, schema: { summary: 'Run a schedule now', tags, params } },
    async (request) =>
      runView(request.actor, await schedules.runNow(request.actor, request.params.id, idempotencyKey(request))),
  )

  app.get(
    '/schedules/:id/upcoming',
    { config, schema: { summary: 'The times of its next runs', tags, params, querystring: Upcoming } },
    ({ actor, params, query }) => schedules.upcoming(actor, params.id, query.count),
  )

  app.get(
    '/schedules/:id/runs',
    { config, schema: { summary: "List a schedule's runs", tags, params, querystring: Paging } },
    async ({ actor, params, query }, reply) =>
      Promise.all(
        listed(reply, await schedules.runs(actor, params.id, pageRequest(query))).map((run) => withStatus(actor, run)),
      ),
  )

  app.get(
    '/schedules/:id/deliveries',
    {
      config,
      schema: { summary: "List the attempts to call a schedule's webhook", tags, params, querystring: Paging },
    },
    async ({ actor, params, query }, reply) => {
      const { scheduleId } = await schedules.get(actor, params.id)
      return listed(reply, await deliveries.attempts(actor, scheduleId, pageRequest(query)))
    },
  )

  app.post(
    '/devices/:id/commands/schedule',
    { config: senders, schema: { summary: 'Schedule a command for a device', tags, params, body: DeviceSchedule } },
    async (request, reply) => {
      const { actor, params, body } = request
      const { name, schedule, onlyIf, ...order } = body
      const input = { name, schedule, onlyIf, command: { deviceId: params.id, ...order } }
      reply.status(201)
      return withTrouble(actor, await schedules.create(actor, input, idempotencyKey(request)))
    },
  )

  app.get(
    '/devices/:id/commands/schedule',
    { config, schema: { summary: 'List what is still to run for a device', tags, params, querystring: Paging } },
    async ({ actor, params, query }, reply) => {
      checkSees(actor, params.id)
      return allWithTrouble(
        actor,
        listed(reply, await schedules.stillToRunFor(actor, devices.get(params.id), pageRequest(query))),
      )
    },
  )
}
