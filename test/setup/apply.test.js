import t from 'tap'
import { DAY, MINUTE } from '../../dist/common/clock.js'
import { startPair } from '../cluster/support.js'
import { startAlerts, WARM } from '../router/alerts/support.js'
import { redisMissing } from '../support/redis.js'
import { ADMIN, eachStore, startTestServer } from '../support/server.js'
import { apply, errorsOf, exportOf, stepsOf, variable } from './support.js'

const publish = { topic: 'out', payload: 'x' }
const every = (minutes) => ({ cron: `rate(${minutes} minutes)` })
const namesOf = (entries) => entries.map(({ name }) => name)
const changesOn = async (server) =>
  (await server.ok('GET', '/audit?limit=1000&outcome=ok')).filter(({ action }) => action !== 'setup.export')

/** Each entry needs one that comes later in the file. */
const SHED = {
  schedules: [
    { name: 'Water', schedule: every(10), command: { deviceId: 'valve', type: 'set', payload: { on: true } } },
  ],
  reactions: [{ name: 'Gone', when: { deviceId: 'hub', offline: true }, publish }],
  devices: [
    { id: 'valve', dialect: 'custom', carrier: 'hub', controls: { on: { type: 'switch', commandTopic: 'valve/set' } } },
    { id: 'hub' },
  ],
  users: [{ name: 'bo', role: 'gardener', password: 'plum tree ladder' }],
  roles: [{ name: 'gardener', commands: { '*': { allowed: true } } }],
}

const server = await startTestServer(t)
const EMPTY = await exportOf(server)
t.afterEach(() => apply(server, EMPTY, { prune: true }))

eachStore(t, 'a file is stored whole or not at all', async (t, start) => {
  const server = await start()
  const broken = {
    ...SHED,
    reactions: [...SHED.reactions, { name: 'Bad', when: { deviceId: 'hbu', online: true }, publish }],
  }
  t.match(await errorsOf(server, broken), [{ section: 'reactions', index: 1, code: 'unknown_device' }])
  const rehearsed = await apply(server, SHED, { dryRun: true })
  t.notMatch(JSON.stringify(rehearsed), 'sb_')
  t.strictSame([await exportOf(server), await changesOn(server)], [EMPTY, []])

  const applied = await apply(server, SHED)
  t.strictSame(stepsOf(applied), stepsOf(rehearsed))
  t.strictSame((await changesOn(server)).map(({ actor, action }) => `${actor} ${action}`).reverse(), [
    ...['admin role.create', 'admin user.create', 'admin device.create', 'admin device.create'],
    ...['admin schedule.create', 'admin reaction.create', 'admin setup.apply'],
  ])
  await server.restart()
  t.ok(await server.connect({ as: applied.changes.find(({ name }) => name === 'hub') }))
  await server.clock.advance(10 * MINUTE)
  t.match(await server.ok('GET', '/commands'), [{ deviceId: 'valve', payload: { on: true } }])

  // A device takes a user's name, and two sections change one record.
  const policies = { policies: [{ type: 'a', maxRetries: 1 }], defaultPolicy: { maxRetries: 2 } }
  await apply(server, { users: [], devices: [...SHED.devices, { id: 'bo' }], ...policies }, { prune: true })
  await server.restart()
  t.match(await exportOf(server), { users: { length: 1 }, devices: [{ id: 'bo' }], ...policies })
})

t.test('a second apply disturbs no timer, login, connection or owner', async (t) => {
  const { changes } = await apply(server, { ...SHED, schedules: [], reactions: [] })
  const { accessToken: token } = await server.ok('POST', '/auth/login', { name: 'bo', password: 'plum tree ladder' })
  const hub = await server.connect({ as: changes.find(({ name }) => name === 'hub') })
  await server.ok('POST', '/schedules', SHED.schedules[0], { token })
  await apply(server, SHED)
  await server.clock.advance(MINUTE)
  const state = () => Promise.all([server.ok('GET', '/schedules'), server.ok('GET', '/reactions'), changesOn(server)])
  const before = await state()
  t.match(await apply(server, SHED), { changes: { length: 0 }, unchanged: 6 })
  t.strictSame(await state(), before)

  const [water] = SHED.schedules
  const edited = async (edit) => {
    await apply(server, { schedules: [{ ...water, ...edit }] })
    return (await server.ok('GET', '/schedules', undefined, { token }))[0]
  }
  const { nextRunAt } = before[0][0]
  t.match(await edited({ onlyIf: [{ between: ['01:00', '02:00'] }] }), { nextRunAt, createdBy: 'admin' })
  t.equal((await edited({})).onlyIf, undefined, 'what the file leaves out is the default')
  await hub.sync()
})

t.test('a new time leaves a schedule with its owner, and a warning says when that owner is pruned', async (t) => {
  const { token } = await server.addUser('al', 'operator')
  await server.ok('POST', '/schedules', { name: 'Ping', schedule: every(5), publish }, { token })
  const schedules = [{ name: ' Ping', schedule: every(7), publish }]
  t.match((await apply(server, { schedules })).changes, [
    { fields: [{ field: 'schedule.cron', to: 'rate(7 minutes)' }] },
  ])
  t.match(await server.ok('GET', '/schedules?status=active'), [{ createdBy: 'al' }])
  t.match((await apply(server, { users: EMPTY.users }, { prune: true })).warnings, [
    { message: /"Ping": It cannot run.*al, has been deleted/ },
  ])
})

t.test('namesakes and the nameless are exported under names that stay theirs', async (t) => {
  const add = (name, minutes) => server.ok('POST', '/schedules', { name, schedule: every(minutes), publish })
  const [oldest] = [await add('Water', 2), await add('Water', 3), await add(undefined, 4)]
  const waiting = await server.ok('POST', '/schedules', { schedule: { time: '2030-01-01' }, publish })
  const { schedules } = await exportOf(server)
  t.match(namesOf(schedules), [/^Unnamed \(\w{6}\)$/, /^Water$/, /^Water \(\w{6}\)$/])
  t.strictSame(stepsOf(await apply(server, { schedules }, { prune: true })), [])
  t.match((await apply(server, { schedules: [schedules[1]] })).warnings, [{ index: 0, message: /a second schedule/ }])
  t.match(await server.ok('DELETE', `/schedules/${waiting.scheduleId}`), { name: null })

  await server.ok('DELETE', `/schedules/${oldest.scheduleId}`)
  t.strictSame(stepsOf(await apply(server, { schedules })), ['create schedule Water'], 'the other is not doubled')
  t.strictSame(stepsOf(await apply(server, { schedules }, { prune: true })), [])
  t.match(await errorsOf(server, { schedules: [schedules[1], schedules[1]] }), [{ index: 1, message: /"Water" twice/ }])
})

t.test('a schedule that has had its last run is not made again', async (t) => {
  const once = (days) => ({
    schedules: [{ name: 'Once', schedule: { time: server.clock.now() + days * DAY }, publish }],
  })
  const setup = once(0.01)
  await apply(server, setup)
  await server.clock.advance(20 * MINUTE)
  t.match(await apply(server, setup, { prune: true }), { changes: { length: 0 }, warnings: [{ message: /last run/ }] })
  t.strictSame((await exportOf(server)).schedules, [])
  t.strictSame(stepsOf(await apply(server, once(1))), ['change schedule Once'])
})

t.test('only pruning deletes, within the sections that the file has, and never the one who applies it', async (t) => {
  await apply(server, SHED)
  t.strictSame(stepsOf(await apply(server, EMPTY)), [])
  t.match(await errorsOf(server, { roles: [] }, { prune: true }), [{ message: /bo still has the role/ }])
  t.match(await errorsOf(server, { users: [{ name: 'admin', role: 'viewer' }] }), [{ code: 'last_admin' }])

  const setup = { roles: null, users: [], reactions: [] }
  const { deletions } = await apply(server, setup, { prune: true, dryRun: true })
  await server.addUser('late', 'viewer')
  t.equal((await server.request('POST', '/setup', { setup, prune: true, deletions })).status, 409)
  const pruned = await apply(server, setup, { prune: true })
  t.strictSame(stepsOf(pruned), ['delete user bo', 'delete user late', 'delete reaction Gone', 'delete role gardener'])
  t.match(pruned.warnings, [{ message: /"admin": It is not deleted/ }])
  t.match(await exportOf(server), { devices: { length: 2 }, schedules: { length: 1 } })
})

t.test('two admins cannot prune each other at once', async (t) => {
  const server = await startTestServer(t)
  const admins = [ADMIN, await server.addUser('al', 'admin')]
  const prune = ({ token }) => server.request('POST', '/setup', { setup: { users: [] }, prune: true }, { token })
  const statuses = (await Promise.all(admins.map(prune))).map(({ status }) => status)
  t.equal(statuses.filter((status) => status === 200).length, 1)
  t.equal((await server.ok('GET', '/users', undefined, admins[statuses.indexOf(200)])).length, 1)
})

t.test('a stored secret stays if its variable is not set, but does not follow its URL to another server', async (t) => {
  const hooked = (url, key) => ({
    reactions: [{ name: 'Hook', when: { topic: 'a' }, webhook: { url, headers: { key } } }],
  })
  t.match((await apply(server, hooked('http://127.0.0.1:9/a', 'hush'))).changes, [{ secret: /^whsec_/ }])
  const moved = await apply(server, hooked('http://127.0.0.1:9/b', variable('KEY')))
  t.match(moved, { kept: ['KEY'], changes: [{ secret: undefined }] })
  t.strictSame(moved.changes[0].fields, [{ field: 'webhook.url', isSecret: true }])
  t.match(await errorsOf(server, hooked('http://127.0.0.1:10/b', variable('KEY'))), [{ field: 'webhook.headers.key' }])
})

t.test('an alert and the timer of a rule outlast an apply, and a channel goes only after its rules', async (t) => {
  const { server, receiver, report, pass, shows, message } = await startAlerts(t)
  const channels = [{ name: 'pager', kind: 'webhook', url: `${receiver.url}/pager` }]
  const rule = { name: 'Warm', deviceId: 'store', when: WARM, for: 600, channels: ['pager'] }
  await apply(server, { alertRules: [rule], channels })
  await report('store', { temperature: 9 })
  await pass(9 * MINUTE)
  await apply(server, { alertRules: [{ ...rule, message: 'Shut the door' }], channels })
  await pass(MINUTE)
  t.match((await message('pager')).raw, 'Shut the door')
  const alerts = await shows(({ length }) => length === 1)
  const setup = await exportOf(server)
  t.strictSame(stepsOf(await apply(server, setup, { prune: true })), [])
  await pass(MINUTE)
  t.strictSame(await server.ok('GET', '/alerts'), alerts)

  t.match(await errorsOf(server, { channels: [] }, { prune: true }), [{ message: /"pager" cannot be deleted.*"Warm"/ }])
  await apply(server, { channels: [], alertRules: [] }, { prune: true })
  await pass(0)
  t.ok(await shows(([{ status }]) => status === 'resolved'))
})

t.test('a bridge starts, changes and ends with the file', async (t) => {
  const other = await startTestServer(t)
  const [there, here] = [await other.watch('#'), await server.connect()]
  const login = { url: `mqtt://127.0.0.1:${other.ports.mqtt}`, username: ADMIN.name }
  const bridged = (filter, more) => ({
    bridges: [{ name: 'up', ...login, topics: [{ filter, direction: 'out' }], ...more }],
  })
  await apply(server, bridged('a'), { dryRun: true })
  await apply(server, bridged('a', { password: ADMIN.token }))
  await here.publish('a', '1')
  t.equal((await there.take('a')).text, '1')
  t.match((await apply(server, bridged('b'))).changes, [{ fields: { length: 1 } }], 'its password and client id stay')
  await here.publish('b', '2')
  t.equal((await there.take('b')).text, '2')
  const [{ clientId }] = await server.ok('GET', '/bridges')
  const gone = await other.watch(`$aws/events/presence/disconnected/${clientId}`)
  await apply(server, { bridges: [] }, { prune: true })
  t.ok(await gone.take())
})

t.test('two devices cannot have one topic', async (t) => {
  const devices = ['a', 'b'].map((id) => ({ id, dialect: 'tasmota', topic: 'plug' }))
  t.match(await errorsOf(server, { devices }), [{ index: 1, message: /"a" has the tasmota topic "plug"/ }])
})

t.test('two nodes that apply one file at once add each thing once', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  const setup = {
    schedules: [{ name: 'Ping', schedule: every(5), publish }],
    reactions: [{ name: 'Echo', when: { topic: 'in' }, publish }],
  }
  t.equal((await Promise.all([apply(a, setup), apply(b, setup)])).flatMap(stepsOf).length, 2)

  const { changes } = await apply(a, SHED)
  const hub = await b.connect({ as: changes.find(({ name }) => name === 'hub') })
  t.strictSame(await exportOf(b), await exportOf(a))
  await apply(a, { ...setup, devices: [] }, { prune: true })
  await hub.closed
  const watcher = await b.watch('out')
  await watcher.publish('in', 'x')
  t.equal((await watcher.take()).text, 'x')
})
