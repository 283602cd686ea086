import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import t from 'tap'
import { adaptDialect } from '../../dist/server/plugins/adapt-dialect.js'
import { loadPlugins } from '../../dist/server/plugins/load.js'
import acmeDialect from '../../examples/plugins/acme-dialect.js'
import { backUp, restoreInto } from '../backup/support.js'
import { Bench, until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { eachStore, startTestServer } from '../support/server.js'

let acme
await acmeDialect({
  addDialect(dialect) {
    acme = dialect
  },
})

const picky = {
  name: 'picky',
  topics: (id) => ({ publish: [`picky/${id}/out`], subscribe: [`picky/${id}/in`] }),
  commandFilter: 'picky/+/in',
  answerFilters: ['picky/+/out'],
  commandTopic: (id) => `picky/${id}/in`,
  encode({ type, payload }) {
    if (type === 'explode') throw new Error('No such thing')
    payload.changed = true
    return type === 'text' ? 'text' : { type }
  },
  decode: (_topic, { kind }) => ({ pick: ([oldest]) => oldest, answer: { kind } }),
}

async function routes({ http, addDialect, log }) {
  addDialect(picky)
  log.info('Hello')
  http.get('/secret', async () => ({ answer: 42 }))
  http.get('/me', { config: { access: 'user' } }, async ({ actor }) => ({ name: actor.name }))
  http.post('/echo', async ({ body }) => body.text)
}

const server = await startTestServer(t, { settings: { plugins: [acmeDialect, routes] } })
const bench = new Bench(server)

t.test("a plugin's dialect carries a command and its answer, and keeps telemetry", async (t) => {
  const device = await bench.add({ dialect: 'acme' })
  const client = await bench.listen(device, { filter: `acme/${device.id}/do` })
  const good = await bench.deliver(device, client, 'heat', { degrees: 900 })
  t.strictSame(good.message.json, { id: good.commandId, run: 'heat', args: { degrees: 900 } })
  await client.publish(`acme/${device.id}/done`, { id: good.commandId, ok: true, result: 900 })
  t.equal((await bench.reaches(good, 'completed')).response, 900)

  const bad = await bench.deliver(device, client, 'heat')
  await client.publish(`acme/${device.id}/done`, { id: bad.commandId, ok: false, result: 'Door open' })
  t.strictSame((await bench.reaches(bad, 'failed')).failure, { code: 'device_error', message: 'Door open' })

  await client.publish(`acme/${device.id}/state`, { degrees: 20 })
  await client.publish(`acme/${device.id}/done`, { ok: true })
  t.match(await bench.view(device), { state: { degrees: 20 }, problems: [{ message: /It has no "id"/ }] })
})

t.test('a fault in a dialect costs one command or message, and is named', async (t) => {
  const device = await bench.add({ dialect: 'picky' })
  const client = await bench.listen(device, { filter: `picky/${device.id}/in` })
  for (const [type, message] of Object.entries({
    explode: /picky .* No such thing/,
    text: /must give a JSON object/,
  })) {
    const reply = await server.request('POST', `/devices/${device.id}/commands/${type}`, {})
    t.match(reply, { status: 400, body: { error: { message } } })
  }
  const command = await bench.deliver(device, client, 'go')
  await client.publish(`picky/${device.id}/out`, { kind: 'done' })
  t.match((await bench.view(device)).problems, [{ message: /"kind" is one of/ }])
  await client.publish(`picky/${device.id}/out`, { kind: 'succeeded' })
  t.strictSame((await bench.reaches(command, 'completed')).payload, {}, 'and it cannot change the record')
})

t.test("a plugin's routes are under /plugins, behind the login, and on record", async (t) => {
  const { token } = await server.addUser('vera', 'viewer')
  const statusAs = async (token, path) => (await server.request('GET', path, undefined, { token })).status
  t.strictSame(await server.ok('GET', '/plugins/secret'), { answer: 42 })
  t.equal(await statusAs(null, '/plugins/me'), 401)
  t.equal(await statusAs(token, '/plugins/secret'), 403)
  t.equal(await statusAs(token, '/secret'), 404)
  t.strictSame(await server.ok('GET', '/plugins/me', undefined, { token }), { name: 'vera' })
  t.equal(await server.ok('POST', '/plugins/echo', { text: 'hi' }), 'hi')
  t.match((await server.ok('GET', '/audit'))[0], { actor: 'admin', action: 'POST /plugins/echo' })
})

eachStore(t, 'a device whose dialect is not loaded is kept, and commands to it are refused', async (t, start) => {
  const server = await start({ settings: { plugins: [acmeDialect] } })
  const bench = new Bench(server)
  const device = await bench.add({ dialect: 'acme' })
  const topic = `acme/${device.id}/do`
  const session = { clientId: device.id, clean: false }
  await bench.listen(device, { filter: topic, ...session })
  await server.restart({ settings: { plugins: [acmeDialect] } })
  const waiting = await bench.send(device, 'heat')
  const command = { deviceId: device.id, type: 'heat' }
  const schedule = { time: bench.timeIn(10) }
  const schedules = [
    await server.ok('POST', '/schedules', { schedule, command }),
    await server.ok('POST', '/schedules', { schedule, publish: { topic, payload: { run: 'heat' } } }),
  ]
  const { reactionId } = await server.ok('POST', '/reactions', { name: 'Alarm', when: { topic: 'alarm' }, command })

  await server.restart({ settings: { plugins: [] } })
  const cause = /"acme", is not loaded/
  const error = { code: 'dialect_not_loaded', message: cause }
  t.match(await server.request('POST', `/devices/${device.id}/commands/heat`, {}), { status: 409, body: { error } })
  const batch = await server.request('POST', '/devices/batch/commands', { deviceIds: [device.id], type: 'heat' })
  t.match(JSON.stringify(batch.body), /dialect_not_loaded/)
  await bench.pass(11)
  for (const { scheduleId } of schedules)
    t.match(await server.ok('GET', `/schedules/${scheduleId}/runs`), [{ outcome: 'failed', failure: error }])
  await (await server.connect()).publish('alarm', {})
  const reaction = await until(
    () => server.ok('GET', `/reactions/${reactionId}`),
    (read) => JSON.stringify(read).includes('dialect_not_loaded'),
  )
  t.match(JSON.stringify(reaction), /is not loaded/)
  t.match(await server.ok('PATCH', `/devices/${device.id}`, { name: 'Kiln', dialect: 'acme' }), { dialect: 'acme' })
  await (await server.connect({ as: device, ...session })).sync()
  t.equal(await bench.statusOf(waiting), 'queued')

  await server.restart({ settings: { plugins: [acmeDialect] } })
  const client = await server.connect({ as: device, ...session })
  t.equal((await client.take()).json.id, waiting.commandId, 'its subscription and its command have waited')
})

t.test("a restore drops what was queued on a plugin's command topics, though it loads no plugin", async (t) => {
  const device = await bench.add({ dialect: 'acme' })
  const topic = `acme/${device.id}/do`
  await bench.listen(device, { filter: topic, clientId: device.id, clean: false })
  await server.restart()
  await (await server.connect()).publish(topic, { run: 'heat' })
  const { calledOff } = await restoreInto({ dataDir: scratchFolder() }, await backUp(server))
  t.equal(calledOff.queuedMessages, 1)
})

t.test("the manual's example dialect is the one that is tested", async (t) => {
  const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')
  t.ok(read('docs/adding-a-dialect.md').includes(read('examples/plugins/acme-dialect.js')))
})

t.test('a plugin runs before the listeners open and before an overdue schedule, and has the Aedes', async (t) => {
  const heard = []
  const server = await startTestServer(t, { settings: { mqttPort: await freePort() } })
  const schedule = { time: new Bench(server).timeIn(5) }
  await server.ok('POST', '/schedules', { schedule, publish: { topic: 'bell', payload: 'ring' } })
  async function listen({ aedes }) {
    await t.rejects(once(connect(server.settings.mqttPort, '127.0.0.1'), 'connect'), { code: 'ECONNREFUSED' })
    const hear = ({ payload }, done) => done(void heard.push(String(payload)))
    await new Promise((resolve) => aedes.subscribe('bell', hear, resolve))
  }
  await server.restart({ downFor: 6000, settings: { plugins: [listen] } })
  await until(() => heard.length, Boolean)
  t.strictSame(heard, ['ring'])
})

t.test('a dialect that could not work is refused, with the cause', async (t) => {
  const withTopics = (publish, subscribe) => ({ topics: (id) => ({ publish: publish(id), subscribe: subscribe(id) }) })
  const own = (id) => [`acme/${id}/#`]
  for (const [change, cause] of [
    [{ name: 'Acme Corp' }, /"name" must be 1 to 64/],
    [{ decode: undefined }, /"acme" is not valid: "decode" is missing/],
    [{ answerFilter: [] }, /"answerFilter" is none of/],
    [{ commandFilter: 'acme/do' }, /"commandFilter" must be a topic filter with a \+/],
    [{ answerFilters: 'acme/+/done' }, /"answerFilters" must be a list/],
    [{ commandTopic: (id) => `acme/${id}/run` }, /"commandTopic" gave "acme\/Device-1\/run"/],
    [{ topics: () => [] }, /"topics" must give \{ publish, subscribe \}/],
    [withTopics(own, () => []), /subscribe to its command topic/],
    [withTopics(own, () => ['acme/#']), /commands of other devices/],
    [withTopics(() => ['acme/#'], own), /commands to other devices/],
    [withTopics(() => [], own), /publish on "acme\/\+\/done"/],
    [withTopics(own, (id) => own(id.toLowerCase())), /id unchanged/],
  ]) {
    t.throws(() => adaptDialect({ ...acme, ...change }), cause)
  }
  t.throws(() => adaptDialect(), /takes an object, not nothing/)
})

t.test('a plugin that fails ends the start with its name, and those before it are stopped', async (t) => {
  const settings = { dataDir: scratchFolder() }
  const stopped = []
  const first = () => () => stopped.push('first')
  const second = () => () => Promise.reject(new Error(`Stuck after ${stopped.push('second')}`))
  for (const [broken, cause] of [
    [() => Promise.reject(new Error('No database')), /No database/],
    [({ addDialect }) => addDialect({ ...acme, name: 'deiot' }), /a dialect "deiot" already/],
    [({ addDialect }) => [acme, { ...acme, name: 'twin' }].map(addDialect), /would share command topics/],
    [({ http }) => void http.get('/x', { config: { access: 'all' } }, () => ''), /access of \/plugins\/x must be/],
  ]) {
    const faulty = (host) => broken(host)
    const starting = startTestServer(t, { settings: { ...settings, plugins: [first, second, faulty] } })
    await t.rejects(starting, { message: new RegExp(`^The plugin faulty failed to load: .*${cause.source}`) })
    t.strictSame(stopped.splice(0), ['second', 'first'])
  }
})

t.test('plugins are found by path and by package name, from the working folder', async (t) => {
  const folder = scratchFolder()
  const cwd = process.cwd()
  t.teardown(() => process.chdir(cwd))
  process.chdir(folder)
  mkdirSync('node_modules/only-import', { recursive: true })
  mkdirSync('my plugins')
  for (const [file, text] of Object.entries({
    'node_modules/only-import/package.json': '{"exports": {"import": "./main.mjs"}}',
    'node_modules/only-import/main.mjs': "export default () => 'package'",
    'my plugins/a#1.mjs': "export default () => 'path'",
    'my plugins/index.js': "exports.default = () => 'folder'",
    'none.mjs': 'export const plugin = () => {}',
    'broken.mjs': 'export default (',
  })) {
    writeFileSync(file, text)
  }
  const found = await loadPlugins(['only-import', 'my plugins/a#1.mjs', join(folder, 'my plugins')])
  t.strictSame(
    found.map(({ plugin }) => plugin()),
    ['package', 'path', 'folder'],
  )
  await t.rejects(loadPlugins(['./gone.js']), /The plugin \.\/gone\.js failed to load: There is no file/)
  await t.rejects(loadPlugins(['gone']), /plugin gone .* no package of that name/)
  await t.rejects(loadPlugins(['none.mjs']), /plugin none\.mjs .* default export must be a function/)
  await t.rejects(loadPlugins(['broken.mjs']), /plugin broken\.mjs failed to load/)
  await t.rejects(loadPlugins([{}]), /plugins\[0\] .* must be a function/)
})
