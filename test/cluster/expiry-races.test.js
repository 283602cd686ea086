import t from 'tap'
import { lasting, range, resume, texts } from '../broker/support.js'
import { until } from '../router/commands/bench.js'
import { startTestServer } from '../support/server.js'
import { redisClient } from './sentinel.js'
import { allFrom, inStep, needRedis, startCuttable } from './support.js'

needRedis(t)
const { a, b, redis, network, clock, cut } = await startCuttable(t, ['a', 'b'], () => ({
  settings: { maxDeviceSessions: 1 },
}))
const admin = redisClient(t, redis.port)
const recordOf = (clientId) => admin.hget('signalbox:records', `session/${clientId}`)
const keysLike = async (pattern) => (await admin.hkeys('signalbox:records')).filter((key) => pattern.test(key))

async function leave(client, clientId) {
  await client.drop()
  await until(
    () => a.ok('GET', `/clients/${clientId}`),
    ({ disconnectedAt }) => disconnectedAt,
  )
}

t.test('a login that is stored before the leader has ended the earlier session keeps its new one', async (t) => {
  await leave(await resume(b, 'late', lasting(2)), 'late')
  const isHeld = network.cutAt('session-purge', 'hold', 'a')
  const ticking = clock.advance(3000)
  await isHeld
  const joining = resume(b, 'late', lasting(2))
  await until(
    () => recordOf('late'),
    (record) => record.includes('"idleSince":null'),
  )
  network.heal()
  const [client] = await Promise.all([joining, ticking])
  await client.subscribe(['news', 'end'])
  await (await a.connect()).publish('news', 'from the leader')
  t.same(texts(await allFrom([b], client)), ['from the leader'])
})

t.test('a session that the leader has ended first is not resumed without its contents', async (t) => {
  await leave(await b.watch('news', { ...lasting(2), clientId: 'later', clean: false }), 'later')
  const isHeld = network.cutAt('"idleSince":null', 'hold', 'b')
  const joining = b.tryConnect({ ...lasting(2), clientId: 'later', clean: false })
  await isHeld
  const ticking = clock.advance(3000)
  await a.log.seen(/Ended an unused session/)
  network.heal()
  const [{ connack }] = await Promise.all([joining, ticking])
  t.equal(connack.reasonCode, 0x88)
  await inStep(a, b)
  t.equal((await resume(b, 'later', lasting(2))).connack.sessionPresent, false)
})

t.test('a delayed will is published once if its client logs in just as it falls due', async (t) => {
  const watcher = await a.watch(['will', 'end'], { qos: 2 })
  const will = { topic: 'will', payload: 'last-words', qos: 2, properties: { willDelayInterval: 2 } }
  await leave(await resume(b, 'willing', { ...lasting(3600), will }), 'willing')
  const isHeld = network.cutAt('last-words', 'hold', 'b')
  const joining = b.tryConnect({ ...lasting(3600), clientId: 'willing' })
  await isHeld
  const ticking = clock.advance(3000)
  await until(() => watcher.received.length, Boolean)
  network.heal()
  await Promise.all([joining, ticking])
  await inStep(a, b)
  await b.connect({ ...lasting(3600), clientId: 'willing' })
  t.same(texts(await allFrom([b], watcher)), ['last-words'])
})

t.test('a session that another node has ended to make room is not resumed without its contents', async (t) => {
  const as = await a.addDevice('pump')
  await leave(await resume(b, 'pump-1', { as }), 'pump-1')
  await inStep(a, b)
  const isHeld = network.cutAt('"idleSince":null', 'hold', 'b')
  const joining = b.tryConnect({ as, ...lasting(3600), clientId: 'pump-1', clean: false })
  await isHeld
  const replacing = resume(a, 'pump-2', { as })
  await until(
    () => recordOf('pump-1'),
    (record) => record === null,
  )
  network.heal()
  const [{ connack }] = await Promise.all([joining, replacing])
  t.equal(connack.reasonCode, 0x88)
})

t.test('a session that falls due before the leader has heard of its client leaving still expires', async (t) => {
  const client = await resume(b, 'brief', lasting(1))
  await a.watch('traffic')
  const publisher = await b.connect()
  cut('a', 'hold')
  for (const n of range(200)) await publisher.publish('traffic', String(n))
  await client.drop()
  await until(
    () => recordOf('brief'),
    (record) => record.includes('expiresAt'),
  )
  const ticking = clock.advance(2000)
  network.heal()
  await ticking
  await inStep(a, b)
  await clock.advance(1000)
  t.equal(await recordOf('brief'), null)
})

t.test('what an ended member held goes to its group, though the leader hears of the end late', async (t) => {
  const login = { ...lasting(3600), clientId: 'worker' }
  const stuck = await b.watch('$share/g/job', { ...login, clean: false, autoAck: false })
  const other = await b.watch(['$share/g/job', 'end'])
  const publisher = await b.connect()
  for (const n of range(8)) await publisher.publish('job', String(n))
  await stuck.takeMany(4)
  const { id } = JSON.parse((await recordOf('worker')).replace(/^\d+:/, ''))
  cut('a', 'hold')
  const joining = b.connect(login)
  await until(
    () => recordOf('worker'),
    (record) => !record.includes(id),
  )
  network.heal()
  await joining
  await until(
    () => keysLike(new RegExp(`session-purge/${id}`)),
    ({ length }) => length === 0,
  )
  t.same(
    texts(await allFrom([a, b], other))
      .map(Number)
      .sort(),
    range(8),
  )
  t.same(await keysLike(new RegExp(`^mqtt/${id}/`)), [])
})

t.test('a bridge that is deleted while the leader is away leaves no session', async (t) => {
  const far = await startTestServer(t)
  const login = { url: `mqtt://127.0.0.1:${far.ports.mqtt}`, username: 'admin', password: far.settings.adminToken }
  await b.ok('POST', '/bridges', { name: 'up', ...login, topics: [{ filter: 'out/#', direction: 'out' }] })
  await until(
    () => b.ok('GET', '/bridges/up'),
    ({ status }) => status === 'connected',
  )
  const sessions = () => keysLike(/^session\/bridge/)
  t.equal((await sessions()).length, 1)
  cut('a', 'reset')
  await b.ok('DELETE', '/bridges/up')
  await a.stop()
  await t.resolves(until(sessions, ({ length }) => length === 0))
})
