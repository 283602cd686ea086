import { Readable } from 'node:stream'
import { checkSees } from '../../access/actors.js'
import { DAY } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { Closed, OneOf } from '../../common/shapes.js'
import { isoTime } from '../../common/time.js'
import { Type } from '../../common/typebox.js'
import { readZone, wallTimeAt } from '../../common/zones.js'
import { STEPS } from '../../router/telemetry/steps.js'
import { MAX_FIELDS } from '../../router/telemetry/summaries.js'
import { MAX_POINTS } from '../../router/telemetry/telemetry-history.js'
import type { Api, Services } from '../api.js'
import { csvOf } from '../csv.js'
import { readQueryTime } from '../paging.js'
import { PROMETHEUS_TEXT, readingMetrics } from '../reading-metrics.js'

const tags = ['Devices']
const config = { access: 'user' } as const
const params = Type.Object({ id: Type.String() })
const RANGE = {
  from: Type.Optional(Type.String({ description: 'A day before `to` unless given' })),
  to: Type.Optional(Type.String({ description: 'Now unless given' })),
}
const HistoryQuery = Closed({
  ...RANGE,
  fields: Type.Optional(Type.String({ description: 'With commas, and dots for nested ones. All unless given' })),
  points: Type.Optional(
    Type.Integer({
      minimum: 1,
      maximum: 50_000,
      description: 'The most for a field. With no `step`, 300 unless given',
    }),
  ),
  step: Type.Optional(OneOf(STEPS)),
  timezone: Type.Optional(Type.String({ description: "For `step`, `from` and `to`. The server's unless given" })),
  format: Type.Optional(OneOf(['json', 'csv'])),
})

function readFields(text = ''): string[] | undefined {
  const fields = [...new Set(text.split(',').map((field) => field.trim()))].filter(Boolean)
  if (fields.length > MAX_FIELDS)
    throw new Refusal('invalid_request', `"fields" may name up to ${MAX_FIELDS}`, { field: 'fields' })
  return fields.length > 0 ? fields : undefined
}

export function telemetryRoutes(app: Api, services: Services): void {
  const { runtime, devices, telemetryHistory, outages } = services
  function readRange(query: { from?: string; to?: string }, zone = services.zone): { from: number; to: number } {
    const to = readQueryTime(query.to || undefined, zone, 'to')
    const from = readQueryTime(query.from || undefined, zone, 'from') ?? (to ?? runtime.clock.now()) - DAY
    if (to !== undefined && from > to) throw new Refusal('invalid_time', '"from" is after "to"', { field: 'from' })
    return { from, to: to ?? runtime.clock.now() }
  }

  app.get(
    '/devices/:id/telemetry',
    { config, schema: { summary: "Read a device's telemetry over time", tags, params, querystring: HistoryQuery } },
    async ({ actor, params, query }, reply) => {
      checkSees(actor, params.id)
      const device = devices.get(params.id)
      const { step, timezone, points = step ? MAX_POINTS : 300 } = query
      const zone = timezone ? readZone(timezone) : services.zone
      const wanted = { ...readRange(query, zone), fields: readFields(query.fields), points, step, zone }
      const history = await telemetryHistory.read(device, wanted)
      if (query.format !== 'csv') return step ? { ...history, step, timezone: zone } : history
      // In UTC, a day east of Greenwich begins on the date before.
      const local = (time: string): string[] =>
        step || timezone
          ? [
              isoTime(wallTimeAt(Date.parse(time), zone))
                .slice(0, 16)
                .replace('T', ' '),
            ]
          : []
      const rows = Object.entries(history.series).flatMap(([field, all]) =>
        all.map(({ time, min, mean, max, count }) => [time, field, min, mean, max, count, ...local(time)]),
      )
      reply.header('content-disposition', `attachment; filename="${device.name.replaceAll(':', '-')}-telemetry.csv"`)
      reply.type('text/csv; charset=utf-8')
      return csvOf([
        ['time', 'field', 'min', 'mean', 'max', 'count', ...(step || timezone ? ['localTime'] : [])],
        ...rows,
      ])
    },
  )

  app.get(
    '/metrics/readings',
    { config, schema: { summary: 'The latest readings of the devices that you may see, for Prometheus', tags } },
    ({ actor }, reply) => {
      const seen = devices.all().filter(({ name }) => actor.role?.sees(name))
      return reply.type(PROMETHEUS_TEXT).send(Readable.from(readingMetrics(services, seen.reverse())))
    },
  )

  app.get(
    '/devices/:id/outages',
    {
      config,
      schema: { summary: 'List the times when a device was offline', tags, params, querystring: Closed(RANGE) },
    },
    ({ actor, params, query }) => {
      checkSees(actor, params.id)
      return outages.of(devices.get(params.id), readRange(query))
    },
  )
}
