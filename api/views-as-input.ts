import { isObject, type JsonObject } from '../common/json.js'
import { isoTime, readTime } from '../common/time.js'
import { readZone } from '../common/zones.js'
import type { Api } from './api.js'

const OF_ACTIONS = ['createdBy', 'warning', 'trouble']

/** By section of the set-up file: the routes that take such a record, and the fields that only the server sets. */
const VIEWS: Record<string, { routes: RegExp; shown: string[] }> = {
  devices: {
    routes: /^\/devices(\/:id)?$/,
    shown: [
      ...['telemetryTopic', 'dialectTopics', 'model', 'unsupported', 'overrides', 'certificate'],
      ...['online', 'lastSeenAt', 'state', 'operations', 'problems'],
    ],
  },
  roles: { routes: /^\/workspace\/roles\/:role\/permissions$/, shown: ['builtIn', 'warning'] },
  users: { routes: /^\/users(\/:name)?$/, shown: ['hasPassword'] },
  bridges: {
    routes: /^\/bridges(\/:name)?$/,
    shown: ['hasPassword', 'hasCa', 'hasCertificate', 'status', 'lastError', 'queued'],
  },
  schedules: {
    routes: /^\/schedules(\/:id)?$/,
    shown: [
      ...OF_ACTIONS,
      'scheduleId',
      'wallTime',
      'deviceId',
      'type',
      'payload',
      'nextRunAt',
      'lastRunAt',
      'runCount',
    ],
  },
  channels: {
    routes: /^\/channels(\/:name)?$/,
    shown: ['server', 'hasToken', 'hasHeaders', 'hasCa', 'failing', 'failure'],
  },
  alertRules: { routes: /^\/alert-rules(\/:id)?$/, shown: ['ruleId', 'createdBy', 'warning'] },
  reactions: {
    routes: /^\/reactions(\/:id)?$/,
    shown: [...OF_ACTIONS, 'reactionId', 'fireCount', 'lastFiredAt', 'lastFailure', 'lastSkip'],
  },
}

function without(object: JsonObject, fields: string[]): JsonObject {
  return Object.fromEntries(Object.entries(object).filter(([field]) => !fields.includes(field)))
}

function isView(value: unknown): value is JsonObject {
  return isObject(value) && ('createdAt' in value || 'builtIn' in value)
}

function isFirstRun(wallTime: string, { time, timezone }: JsonObject): boolean {
  return typeof timezone === 'string' && isoTime(readTime(wallTime, readZone(timezone), 'wallTime')) === time
}

/** A record as a GET gave it, without what only the server sets. In anything else such a field stays, and is refused. */
export function asInput(section: string, given: JsonObject, stored: JsonObject = {}): JsonObject {
  const shown = VIEWS[section]?.shown
  if (!shown || !isView(given)) return given
  const input = without(given, ['createdAt', ...shown])
  if (isObject(input.webhook)) input.webhook = without(input.webhook, ['hasHeaders'])
  // A file would take away what it leaves out.
  if (given.hasCa && stored.caPem) input.caPem ??= stored.caPem
  if (given.hasCertificate && stored.certificatePem) input.certificatePem ??= stored.certificatePem
  // If summer time skipped the time that recurs, the first run's is another.
  const { schedule, wallTime } = given
  if (isObject(schedule) && typeof wallTime === 'string' && isFirstRun(wallTime, schedule))
    input.schedule = { ...schedule, time: wallTime }
  // A control or reading that the user has taken away shows only among the overrides.
  for (const field of ['controls', 'readings']) {
    const [patches, listed] = [isObject(given.overrides) && given.overrides[field], input[field]]
    if (isObject(patches) && isObject(listed))
      input[field] = { ...Object.fromEntries(Object.entries(patches).filter(([, patch]) => patch === null)), ...listed }
  }
  return input
}

/** Lets the routes that make and change a record take what their GET gives. */
export function acceptViews(app: Api): void {
  app.addHook('onRoute', (route) => {
    const [section] = Object.entries(VIEWS).find(([, { routes }]) => routes.test(route.url)) ?? []
    const fields = (route.schema?.body as { properties: object } | undefined)?.properties
    if (!section || !fields) return
    route.preValidation = async (request) => {
      if (!isView(request.body)) return
      const [own] = Object.values(request.params as JsonObject)
      const input = asInput(section, request.body)
      // What a record is, and what it is called, are given once. Another name is refused, and not passed over.
      const fixed = ['kind', ...['id', 'name'].filter((field) => input[field] === own)]
      request.body = without(
        input,
        fixed.filter((field) => !(field in fields)),
      )
    }
  })
}
