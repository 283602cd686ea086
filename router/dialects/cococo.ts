import type { Dialect } from './dialect.js'

export const cococo: Dialect = {
  name: 'cococo',
  topics: (id) => ({ publish: [`d/${id}/#`], subscribe: [`d/${id}/#`] }),
  commandFilter: 'd/+/i',
  telemetryFilter: 'd/+/s',
}
