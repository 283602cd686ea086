import { checkSees } from '../../access/actors.js'
import { SECOND } from '../../common/clock.js'
import type { JsonObject } from '../../common/json.js'
import { pageOf } from '../../common/paging.js'
import { Closed, Label, OneOf } from '../../common/shapes.js'
import { jsonWithLongList } from '../../common/slices.js'
import { type Static, Type } from '../../common/typebox.js'
import { TARGET_FIELDS } from '../../router/commands/batches.js'
import { commandView, STATUSES } from '../../router/commands/command.js'
import { COMMAND_FIELDS, OptionsInput } from '../../router/commands/options.js'
import type { Api, Services } from '../api.js'
import { idempotencyKey } from '../idempotency-key.js'
import { listed, PAGING, pageRequest, readTimeRange, TIME_RANGE } from '../paging.js'

const tags = ['Commands']
const config = { access: 'user' } as const
const senders = { access: 'sender' } as const
const params = Type.Object({ id: Type.String() })
const Wait = Closed({
  wait: Type.Optional(
    Type.Number({ minimum: 0, maximum: 3600, description: 'Seconds to wait for the command to end' }),
  ),
})
const Payload = Type.Unsafe<JsonObject & { options?: Static<typeof OptionsInput> }>(
  Type.Object(
    { options: Type.Optional(OptionsInput) },
    { additionalProperties: true, description: 'The payload, but for the key options' },
  ),
)
const FILTERS = { ...PAGING, ...TIME_RANGE, type: Type.Optional(Type.String()), status: Type.Optional(OneOf(STATUSES)) }
const AllFilters = Closed({
  ...FILTERS,
  deviceId: Type.Optional(Type.String()),
  batchId: Type.Optional(Type.String()),
  running: Type.Optional(Type.Boolean({ description: 'Only the follow-ups of timed commands that may be running' })),
})

export function commandRoutes(
  app: Api,
  { commands, batches, history, followers, decisions, devices, zone }: Services,
): void {
  app.post(
    '/devices/:id/commands/:type',
    {
      config: { ...senders, onlyCommits: true },
      schema: {
        summary: 'Send a command',
        tags,
        params: Type.Object({ id: Type.String(), type: Type.String() }),
        querystring: Wait,
        body: Payload,
      },
    },
    async (request, reply) => {
      const { options, ...payload } = request.body
      const { id, type } = request.params
      const command = await commands.send(request.actor, id, { type, payload, options }, idempotencyKey(request))
      reply.status(202)
      return commandView(await followers.waitForEnd(command, (request.query.wait ?? 0) * SECOND))
    },
  )

  app.post(
    '/devices/batch/commands',
    {
      config: senders,
      schema: {
        summary: 'Send a command to a list or a group',
        tags,
        body: Closed({ ...TARGET_FIELDS, ...COMMAND_FIELDS }),
      },
    },
    async (request, reply) => {
      const { batchId, results } = await batches.send(request.actor, request.body, idempotencyKey(request))
      const failed = results.filter((result) => 'error' in result).length
      const head = { batchId, successful: results.length - failed, failed }
      reply.status(202).type('application/json; charset=utf-8')
      return jsonWithLongList(head, 'results', results, (result) => ('error' in result ? result : commandView(result)))
    },
  )

  app.get(
    '/batches',
    { config, schema: { summary: 'List batches', tags, querystring: Closed(PAGING) } },
    async ({ actor, query }, reply) => listed(reply, await batches.list(actor, pageRequest(query))),
  )

  app.get(
    '/batches/:id/rejections',
    {
      config,
      schema: { summary: "List a batch's devices that got no command", tags, params, querystring: Closed(PAGING) },
    },
    async ({ actor, params, query }, reply) =>
      listed(reply, pageOf(await batches.rejections(actor, params.id), pageRequest(query))),
  )

  app.get(
    '/batches/:id',
    { config, schema: { summary: "Count a batch's commands by status", tags, params } },
    ({ actor, params }) => batches.progress(actor, params.id),
  )

  app.delete(
    '/batches/:id',
    {
      config: senders,
      schema: { summary: "Cancel those of a batch's commands that have not been sent", tags, params },
    },
    ({ actor, params }) => batches.cancel(actor, params.id),
  )

  app.get(
    '/commands',
    { config, schema: { summary: 'List commands', tags, querystring: AllFilters } },
    async ({ actor, query }, reply) =>
      listed(reply, await history.list(actor, { ...query, ...readTimeRange(query, zone) }, pageRequest(query))).map(
        commandView,
      ),
  )

  app.get(
    '/devices/:id/commands/history',
    { config, schema: { summary: "List a device's commands", tags, params, querystring: Closed(FILTERS) } },
    async ({ actor, params, query }, reply) => {
      checkSees(actor, params.id)
      const filter = { ...query, ...readTimeRange(query, zone), deviceId: devices.get(params.id).name }
      return listed(reply, await history.list(actor, filter, pageRequest(query))).map(commandView)
    },
  )

  app.get(
    '/commands/:id',
    { config, schema: { summary: 'Read a command', tags, params, querystring: Wait } },
    async ({ actor, params, query }) =>
      commandView(await followers.waitForEnd(await commands.get(actor, params.id), (query.wait ?? 0) * SECOND)),
  )

  for (const [verb, kind] of [
    ['approve', 'approved'],
    ['deny', 'denied'],
  ] as const) {
    app.post(
      `/commands/:id/${verb}`,
      {
        config,
        schema: {
          summary: `Have a command that awaits approval ${kind}`,
          tags,
          params,
          body: Closed({ reason: Type.Optional(Label) }),
        },
      },
      async ({ actor, params, body }) => commandView(await decisions.decide(actor, params.id, kind, body.reason)),
    )
  }

  app.delete(
    '/commands/:id',
    { config: senders, schema: { summary: 'Cancel a command', tags, params } },
    async ({ actor, params }) => commandView(await decisions.cancel(actor, params.id)),
  )
}
