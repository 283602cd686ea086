import t from 'tap'
import { only, startGoverned, until } from './support.js'

/* The expectations here are the test's own. A route that they do not name is private, and closed to a viewer's writes. */

const PUBLIC = /^\/(health|ca\.pem|openapi\.json|auth\/.+|docs(\/.*)?|console(\/.*)?)?$/
/** Not a GET, yet it changes nothing. */
const HARMLESS = ['POST /auth/panel', 'POST /schedules/preview', 'POST /alert-rules/preview']
/** Not even to be read but by an admin: they tell of accounts and rights, or hold everything. */
const ADMINS_OWN = /^\/(users|audit|backups?|channels|doctor|setup|nodes|refused-logins|workspace\/roles)(\/|$)/
/** Of what exists today, a viewer must be able to read these. */
const READABLE =
  /^\/(devices|commands|batches|schedules|reactions|alerts|alert-rules|silences|sessions|things|api\/things|workspace\/config)(\/|$)/
/** All that an operator may change. */
const OPERATED =
  /^\/(devices\/[^/]+\/(commands|sessions)|commands|batches|schedules|reactions|alerts|alert-rules|silences|sessions|things|topics|retained)(\/|$)/
/** A new route that reaches its own check of rights only with a good body needs one here. */
const bodies = () => {
  const [order, schedule] = [{ type: 'a' }, { time: bench.timeIn(1e6) }]
  const command = { deviceId: hidden.id, ...order }
  return {
    'POST /devices/batch/commands': { deviceIds: [hidden.id], type: 'denied' },
    'POST /devices/{id}/commands/schedule': { schedule, ...order },
    'POST /schedules': { schedule, command },
    'POST /reactions': { name: 'r', when: { topic: '$aws/events/#' }, command },
    'POST /alert-rules': rule,
    'POST /alert-rules/preview': rule,
    'POST /silences': { deviceId: hidden.id, until: bench.timeIn(1e6) },
    'POST /things/{thing}/shadow': { state: { desired: { a: 2 } } },
  }
}

// Or the walk's own bad tokens would slow it.
const bench = await startGoverned(t, { settings: { loginAttempts: 1000 } })
const { server } = bench
const [own, hidden] = [await bench.add(), await bench.add({ id: 'hidden-device', dialect: 'biot' })]
const command = { deviceId: hidden.id, type: 'a' }
const asker = await bench.userWith({ a: { allowed: true, requireApproval: true } })
const batch = await asker.ok('POST', '/devices/batch/commands', { deviceIds: [hidden.id], type: 'a' })
const { scheduleId } = await bench.schedule(server, { command }, 1e6)
const { reactionId } = await server.ok('POST', '/reactions', { name: 'r', when: { topic: 'x' }, command })
const { sessionId } = await server.ok('POST', `/devices/${hidden.id}/sessions/usage`, {})
await server.ok('POST', `/things/${hidden.id}/shadow`, { state: { desired: { a: 1 } } })
const rule = { name: 'a', deviceId: hidden.id, when: { field: 'a', operator: '==', value: 1 } }
const { ruleId } = await server.ok('POST', '/alert-rules', rule)
const { silenceId } = await server.ok('POST', '/silences', bodies()['POST /silences'])
await server.ok('POST', `/things/${hidden.id}/shadow`, { state: { reported: { a: 1 } } })
const [{ alertId }] = await until(
  () => server.ok('GET', '/alerts'),
  ({ length }) => length > 0,
)
const [viewer, operator] = [await bench.user('viewer'), await bench.user('operator')]
const narrow = await bench.userWith({ ...only(own), denied: { allowed: false } })

/** Real records, by the level before the parameter, so that no refusal is a mere 404. */
const IDS = {
  ...{
    devices: hidden.id,
    things: hidden.id,
    ListNamedShadowsForThing: hidden.id,
    users: asker.name,
    roles: asker.role,
  },
  ...{ commands: batch.results[0].commandId, batches: batch.batchId, sessions: sessionId },
  ...{ schedules: scheduleId, schedule: scheduleId, reactions: reactionId },
  ...{ alerts: alertId, 'alert-rules': ruleId, silences: silenceId },
}
const { paths } = await server.ok('GET', '/openapi.json')
const operations = Object.entries(paths).flatMap(([template, methods]) =>
  Object.entries(methods).map(([verb, { 'x-access': access, security }]) => {
    const [method, name] = [verb.toUpperCase(), `${verb.toUpperCase()} ${template}`]
    const path = template.replace(/([^/]+)\/\{[^}]+\}/g, (_, level) => `${level}/${IDS[level] ?? 'a'}`)
    const call = (token) =>
      server.request(method, path, method === 'GET' ? undefined : (bodies()[name] ?? {}), { token })
    return { name, template, access, security, call, isChange: method !== 'GET' && !HARMLESS.includes(name) }
  }),
)
const guarded = operations.filter(({ template }) => !PUBLIC.test(template))

/** Runs a walk, and shows that it left no successful change in the audit log. */
function walk(title, body) {
  t.test(title, async (t) => {
    const changes = () => bench.audit({ outcome: 'ok' })
    const before = await changes()
    for (const operation of guarded) await body(t, operation)
    t.strictSame(await changes(), before)
  })
}

t.test('each operation says who may use it, and only the documented few are public', async (t) => {
  t.ok(guarded.length > 50)
  for (const { name, template, access, security } of operations) {
    const allowed = PUBLIC.test(template) ? /^[a-z]+$/ : /^(user|sender|operator|admin)$/
    t.ok(allowed.test(access ?? '') && (security.length === 0) === (access === 'public'), name)
  }
  for (const path of ['/health', '/ca.pem', '/openapi.json'])
    t.equal((await server.request('GET', path, undefined, { token: null })).status, 200)
})

walk("with no token or a device's token, every other route is 401", async (t, { name, call }) => {
  t.strictSame([(await call(null)).status, (await call(hidden.token)).status], [401, 401], name)
})

walk('a viewer reads and changes nothing', async (t, { name, template, call, isChange }) => {
  const { status } = await call(viewer.token)
  if (isChange || ADMINS_OWN.test(template)) t.equal(status, 403, name)
  else if (name.startsWith('GET') && READABLE.test(template)) t.equal(status, 200, name)
  else t.ok(status < 500 && status !== 401, name)
})

walk("a narrow role neither changes nor learns anything of another's device", async (t, operation) => {
  const { name, template, call, isChange } = operation
  const { status, body } = await call(narrow.token)
  const isAboutHidden = template.includes('{') && READABLE.test(template)
  if (isChange || isAboutHidden || ADMINS_OWN.test(template)) return t.equal(status, 403, name)
  const text = JSON.stringify(body)
  t.strictSame([status < 500, Object.values(IDS).filter((id) => text.includes(`"${id}"`))], [true, []], name)
})

walk('an operator has no say over users, roles, devices or configuration', async (t, operation) => {
  const { name, template, call, isChange } = operation
  if (ADMINS_OWN.test(template) || (isChange && !OPERATED.test(template)))
    t.equal((await call(operator.token)).status, 403, name)
})
