import type { Dialect } from './dialect.js'

export const neo: Dialect = {
  name: 'neo',
  topics: (id) => ({
    publish: [`cmd/neo/${id}/res/#`, `dt/neo/operations/${id}/res/#`, 'dt/neo/heartbeat/res', `dt/neo/${id}/telemetry`],
    subscribe: [`cmd/neo/${id}/#`, `dt/neo/operations/${id}/#`, 'dt/neo/heartbeat/req'],
  }),
  commandFilter: 'cmd/neo/+/req',
  telemetryFilter: 'dt/neo/+/telemetry',
}
