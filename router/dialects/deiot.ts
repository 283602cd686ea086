import type { Dialect } from './dialect.js'

export function deiot(workspace: string): Dialect {
  return {
    name: 'deiot',
    topics: (id) => ({ publish: [`${workspace}/devices/${id}/#`], subscribe: [`${workspace}/devices/${id}/#`] }),
    commandFilter: `${workspace}/devices/+/commands/+`,
    telemetryFilter: `${workspace}/devices/+/telemetry/#`,
  }
}
