import t from 'tap'
import { redisClient } from '../cluster/sentinel.js'
import { startPair } from '../cluster/support.js'
import { untilHealthIs } from '../faults/outage.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { lasting, ONE_AT_A_TIME, range, resume, takeUntil, texts } from './support.js'

const ONCE = { qos: 2 }
const KEPT = { qos: 2, retain: true }

/** Subscribes to `<name>/#`, and leaves while the retained messages of that wait behind an unacknowledged one. */
async function leaveUnserved(server, name) {
  const client = await resume(server, name, ONE_AT_A_TIME)
  await client.subscribe(`ahead/${name}`)
  const publisher = await server.connect()
  for (const text of ['ahead 1', 'ahead 2']) await publisher.publish(`ahead/${name}`, text)
  await client.take()
  await client.subscribe(`${name}/#`, 2)
  await client.end()
}

async function sentOnResuming(server, name) {
  const client = await resume(server, name, lasting(3600))
  await (await server.connect()).publish(`${name}/end`, 'end', ONCE)
  const messages = await takeUntil(client, 'end')
  await client.sync()
  await client.end()
  return messages.map(({ text, retain }) => (retain ? `${text}, retained` : text))
}

/** `move` gives the server at which the session resumes. */
async function getsEachOnce(t, server, name, move) {
  const publisher = await server.connect()
  for (const topic of ['kept', 'replaced', 'overtaken', 'quiet'])
    await publisher.publish(`${name}/${topic}`, topic, KEPT)
  await leaveUnserved(server, name)
  await publisher.publish(`${name}/replaced`, 'replacement', KEPT)
  await publisher.publish(`${name}/quiet`, 'at QoS 0', { qos: 0, retain: true })
  await publisher.publish(`${name}/overtaken`, 'later', ONCE)
  await publisher.publish(`${name}/new`, 'new', KEPT)
  const next = await move()
  t.strictSame(await sentOnResuming(next, name), [
    'ahead 1',
    'ahead 2',
    'kept, retained',
    'overtaken, retained',
    'replacement',
    'at QoS 0, retained',
    'later',
    'new',
  ])
  t.strictSame(await sentOnResuming(server, name), [], 'and nothing the next time')
}

eachStore(
  t,
  'a session that left before its retained messages gets each once, ahead of later ones',
  async (t, start) => {
    const server = await start()

    await t.test('when it resumes', (t) => getsEachOnce(t, server, 'resumed', () => server))

    await t.test('after a restart', (t) =>
      getsEachOnce(t, server, 'restarted', () => server.restart().then(() => server)),
    )

    await t.test('however often it is cut off among them', async (t) => {
      const publisher = await server.connect()
      await Promise.all(range(1200).map((n) => publisher.publish(`often/${n}`, `${n}`, { retain: true })))
      await leaveUnserved(server, 'often')
      for (const _ of range(3)) await (await resume(server, 'often', ONE_AT_A_TIME)).drop()
      await server.restart()
      const expected = ['ahead 1', 'ahead 2', ...range(1200).map((n) => `${n}, retained`)]
      t.strictSame((await sentOnResuming(server, 'often')).sort(), expected.sort())
    })
  },
)

t.test('so does one that resumes on another node', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  await getsEachOnce(t, a, 'moved', () => b)
})

t.test('an outage in their reading repeats none', { skip: redisMissing }, async (t) => {
  const redis = await startRedis(t)
  const server = await startTestServer(t, { settings: { redisUrl: redis.url } })
  const [admin, publisher] = [redisClient(t, redis.port), await server.connect()]
  async function recover(client, topic) {
    await admin.config('SET', 'maxmemory', 0)
    await server.clock.advance(1000)
    await untilHealthIs(server, 200)
    await publisher.publish(topic, 'end')
    return texts(await takeUntil(client, 'end'))
  }

  await t.test('of those that came live meanwhile', async (t) => {
    for (const topic of ['kept', 'replaced']) await publisher.publish(`stalled/${topic}`, topic, KEPT)
    const client = await resume(server, 'stalled', ONE_AT_A_TIME)
    await client.subscribe('ahead')
    for (const text of ['1', '2']) await publisher.publish('ahead', text)
    await client.subscribe('stalled/#')
    await publisher.publish('stalled/replaced', 'replacement', KEPT)
    await admin.config('SET', 'maxmemory', 1)
    await untilHealthIs(server, 503)
    client.autoAck = true
    client.send({ cmd: 'puback', messageId: (await client.take()).messageId })
    t.strictSame(texts(await client.takeMany(2)), ['2', 'replacement'])
    t.strictSame(await recover(client, 'stalled/end'), ['kept'])
  })

  await t.test('of a page that could not be queued', async (t) => {
    const client = await resume(server, 'unqueued')
    await client.subscribe('unqueued/#')
    await publisher.publish('unqueued/0', 'QoS 0', { qos: 0, retain: true })
    await publisher.publish('unqueued/1', 'QoS 1', KEPT)
    await client.takeMany(2)
    await client.sync()
    await admin.config('SET', 'maxmemory', 1)
    await client.subscribe('unqueued/#')
    await untilHealthIs(server, 503)
    t.strictSame(await recover(client, 'unqueued/end'), ['QoS 0', 'QoS 1'])
  })
})

t.test('those from before the clock was set back are not taken for later ones', async (t) => {
  const before = await startTestServer(t, { now: Date.parse('2030-01-01') })
  await (await before.connect()).publish('early/kept', 'kept', KEPT)
  await before.stop()
  const server = await startTestServer(t, { settings: before.settings, now: Date.parse('2029-01-01') })
  await leaveUnserved(server, 'early')
  t.strictSame(await sentOnResuming(server, 'early'), ['ahead 1', 'ahead 2', 'kept, retained'])
})
