import type { Resource } from './resource.js'
import { roles, users } from './sections/accounts.js'
import { alertRules, channels } from './sections/alerts.js'
import { reactions, schedules } from './sections/automations.js'
import { bridges } from './sections/bridges.js'
import { defaultPolicy, policies, schemas } from './sections/command-types.js'
import { devices } from './sections/devices.js'

/** Each may refer to those before it. */
export const RESOURCES: Resource[] = [
  roles,
  users,
  bridges,
  devices,
  schemas,
  policies,
  defaultPolicy,
  schedules,
  reactions,
  channels,
  alertRules,
]

export function fileSchema(): object {
  const sections = RESOURCES.map(({ section, key, schema }) => [
    section,
    key ? { type: ['array', 'null'], items: schema } : { ...schema, type: ['object', 'null'] },
  ])
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'The set-up of a Signalbox server',
    type: 'object',
    properties: Object.fromEntries(sections),
    additionalProperties: false,
  }
}
