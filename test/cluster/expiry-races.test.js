import t from 'tap'
import { resume, texts } from '../broker/support.js'
import { until } from '../router/commands/bench.js'
import { redisClient } from './sentinel.js'
import { allFrom, needRedis, startCuttable } from './support.js'

needRedis(t)
const { a, b, redis, network, clock } = await startCuttable(t, ['a', 'b'])
const admin = redisClient(t, redis.port)
const lasting = (seconds) => ({ protocolVersion: 5, properties: { sessionExpiryInterval: seconds } })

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
    () => admin.hget('signalbox:records', 'session/late'),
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
  await b.connect({ ...lasting(3600), clientId: 'willing' })
  t.same(texts(await allFrom([b], watcher)), ['last-words'])
})
