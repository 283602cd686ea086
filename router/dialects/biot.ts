import type { Dialect } from './dialect.js'

export const biot: Dialect = {
  name: 'biot',
  topics: (id) => ({
    publish: [`${id}/from-device/measurement`, `${id}/from-device/status`],
    subscribe: [`${id}/to-device/status`],
  }),
  commandFilter: '$aws/things/+/shadow/name/+/update/delta',
  telemetryFilter: '+/from-device/status',
}
