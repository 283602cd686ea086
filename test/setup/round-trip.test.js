import { readFileSync } from 'node:fs'
import { Ajv } from 'ajv'
import t from 'tap'
import { parse } from 'yaml'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { everyField } from './every-field.js'
import { apply, errorsOf, exportOf, signalbox, stepsOf } from './support.js'

const settings = { location: '48.1,11.6' }
const helper = await startTestServer(t, { settings })
const schema = await helper.ok('GET', '/setup/schema')
await helper.addDevice('certified')
const pems = await helper.ok('POST', '/devices/certified/certificate', {})
await helper.ok('DELETE', '/devices/certified')
const SETUP = everyField(pems)

/** The paths of the fields that a schema names, or of those of them that a value has. */
function fieldsOf({ properties = {}, items, additionalProperties: other }, values, path = '') {
  const present = values?.filter((value) => typeof value === 'object' && value !== null)
  return [
    ...Object.entries(properties).flatMap(([name, field]) => {
      const inner = present?.flatMap((value) => (name in value ? [value[name]] : []))
      return inner?.length === 0 ? [] : [`${path}.${name}`, ...fieldsOf(field, inner, `${path}.${name}`)]
    }),
    ...[items, other].flatMap((each) =>
      each?.properties ? fieldsOf(each, present?.flatMap(Object.values), path) : [],
    ),
  ]
}

/** Each text, number or boolean with its path. */
function leavesOf(value, path = '') {
  if (typeof value !== 'object' || value === null) return [[path, value]]
  return Object.entries(value).flatMap(([name, inner]) => leavesOf(inner, `${path}.${name}`))
}

t.test('the set-up of this test has every field that a file can have', async (t) => {
  const given = new Set(fieldsOf(schema, [SETUP]))
  // Each run has its own time, so this one is always refused.
  const missing = fieldsOf(schema).filter((field) => !given.has(field) && !field.endsWith('.options.scheduledTime'))
  t.strictSame(missing, [])
})

t.test("each field of a route's body is a field of the file", async (t) => {
  const { paths } = await helper.ok('GET', '/openapi.json')
  const bodyOf = (path, method) => paths[path][method].requestBody.content['application/json'].schema
  const retry = bodyOf('/workspace/config/command-retry', 'patch').properties
  const special = {
    roles: [bodyOf('/workspace/roles/{role}/permissions', 'patch')],
    schemas: [bodyOf('/workspace/config/command-schemas', 'post').properties.schemas.items],
    policies: [retry.policies.items],
    defaultPolicy: [retry.defaultPolicy],
  }
  for (const [section, shape] of Object.entries(schema.properties)) {
    const route = `/${section.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
    const single = Object.keys(paths).find((path) => new RegExp(`^${route}/\\{\\w+\\}$`).test(path))
    const bodies = special[section] ?? [bodyOf(route, 'post'), bodyOf(single, 'patch')]
    const known = fieldsOf(shape)
    t.strictSame(
      bodies.flatMap((body) => fieldsOf(body)).filter((field) => !known.includes(field)),
      [],
      section,
    )
  }
})

t.test(
  'an export has all but the secrets, and gives the same file on an empty server of the other store',
  async (t) => {
    const redisUrl = redisMissing ? undefined : (await startRedis(t)).url
    const first = await startTestServer(t, { settings })
    const second = await startTestServer(t, { settings: { ...settings, redisUrl } })
    await apply(first, SETUP)
    const file = (await signalbox(first, 'export')).out
    t.notMatch(file, /hush|PRIVATE KEY|whsec_|sb_|scrypt|[\u009b\u202e]/)
    t.strictSame(parse(file, { version: '1.1' }), await exportOf(first), 'an older YAML reads it the same')
    t.ok(new Ajv({ strict: false }).validate(schema, parse(file)), 'an editor finds no fault')

    const exported = new Map(leavesOf(parse(file)))
    const env = {}
    for (const [path, value] of leavesOf(SETUP)) {
      const name = /^\$\{(\w+)\}$/.exec(exported.get(path))?.[1]
      if (name) env[name] = value
      else if (!/\.(token|password|secret)$/.test(path) && exported.get(path) !== value) t.fail(`${path} is lost`)
    }
    t.ok(['BRIDGE_CLOUD_PRIVATE_KEY_PEM', 'REACTION_JOB_4_WEBHOOK_HEADERS_X_KEY'].every((name) => name in env))

    const again = await signalbox(first, 'apply setup.yaml --prune', { file })
    t.match(again.out, /secrets stay for what is not set: BRIDGE_CLOUD_URL, .*\nNothing to change/)
    t.strictSame(stepsOf(await apply(first, SETUP, { prune: true })), [])

    const unset = (await errorsOf(second, parse(file))).map(({ message }) => message).join()
    t.strictSame(
      Object.keys(env).filter((name) => !unset.includes(name)),
      [],
      'it names all that it lacks at once',
    )
    t.match(await signalbox(second, 'apply setup.yaml', { file, env }), { status: 0, err: /^$/ })
    t.equal((await signalbox(second, 'export')).out, file)
    const changed = (await apply(second, SETUP, { dryRun: true })).changes.flatMap(({ fields }) => fields)
    t.strictSame(
      changed,
      ['password', 'token', 'webhook.secret', 'webhook.secret', 'secret'].map((field) => ({ field, isSecret: true })),
      'only the credentials differ',
    )
  },
)

t.test('what a GET gives is taken by the file, and by the routes that change and make such a thing', async (t) => {
  const server = helper
  await apply(server, SETUP)
  await server.ok('PATCH', '/devices/plug', { controls: { fan: { label: 'Fan' } } })
  const before = await exportOf(server)
  const routes = { roles: '/workspace/roles', users: '/users', bridges: '/bridges', devices: '/devices' }
  const setup = {
    ...(await server.ok('GET', '/workspace/config/command-retry')),
    ...(await server.ok('GET', '/workspace/config/command-schemas')),
  }
  for (const [section, route] of Object.entries({
    ...routes,
    schedules: '/schedules',
    reactions: '/reactions',
    channels: '/channels',
    alertRules: '/alert-rules',
  })) {
    setup[section] = await server.ok('GET', route)
    for (const view of setup[section]) {
      const id = view.scheduleId ?? view.reactionId ?? view.ruleId ?? view.id ?? view.name
      // An edit cannot take away a control that has not been announced.
      if (view.builtIn || id === 'esp') continue
      await server.ok('PATCH', `${route}/${id}${section === 'roles' ? '/permissions' : ''}`, view)
    }
  }
  // In a file, this would be a variable.
  setup.devices.find(({ id }) => id === 'pump').name = SETUP.devices.at(-1).name
  t.strictSame(stepsOf(await apply(server, setup, { prune: true })), [])
  t.strictSame(await exportOf(server), before)
  t.match(await server.ok('POST', '/devices', { ...setup.devices.find(({ id }) => id === 'pump'), id: 'twin' }), {
    groups: ['beds'],
  })
  t.match(await server.ok('POST', '/schedules', setup.schedules.at(-1)), {
    name: 'Job 0',
    status: 'paused',
    nextRunAt: null,
  })
  t.equal((await server.request('PATCH', '/devices/twin', { online: true })).status, 400)
  t.equal((await server.request('PATCH', '/devices/twin', setup.devices[0])).status, 400, 'an id cannot be changed')
})

t.test('signalbox.schema.json is as "npm run docs" writes it', async (t) => {
  t.strictSame(JSON.parse(readFileSync(new URL('../../signalbox.schema.json', import.meta.url), 'utf8')), schema)
})
