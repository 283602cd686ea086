import { randomBytes } from 'node:crypto'
import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { bytesOf, drain, leaveSession, range, resume, storedUnder } from './support.js'

const IMAGE = randomBytes(2 * 1024 * 1024)

const leaveSessions = (server, count, options) =>
  Promise.all(range(count).map((n) => leaveSession(server, `s${n}`, 'image', options)))

async function payloadKeys(server) {
  await server.clock.advance(0)
  await server.clock.advance(0)
  return storedUnder(server, 'payload')
}

async function readImage(server, clientId) {
  const client = await resume(server, clientId)
  const { payload } = await client.take()
  await client.sync()
  await client.end()
  return payload.equals(IMAGE)
}

eachStore(t, 'a message for many sessions is stored once, until its last reader is done', async (t, start) => {
  const server = await start()
  await leaveSessions(server, 200, { qos: 2 })
  await (await server.connect()).publish('image', IMAGE, { qos: 2 })
  t.ok(bytesOf(await storedUnder(server, '')) < IMAGE.length + 200_000, 'one copy, and a little for each session')

  t.ok(await readImage(server, 's0'))
  await Promise.all(range(198, 1).map(async (n) => (await server.connect({ clientId: `s${n}` })).end()))
  await server.restart()
  t.equal((await payloadKeys(server)).length, 2, 'the payload, and the one reader that is left')
  t.ok(await readImage(server, 's199'), 'which gets it whole')
  t.strictSame(await payloadKeys(server), [])
})

t.test('the payload goes when 2,000 sessions expire unread', async (t) => {
  const server = await startTestServer(t)
  for (const from of range(10)) {
    await Promise.all(range(200, from * 200).map((n) => leaveSession(server, `s${n}`, 'image')))
  }
  await (await server.connect()).publish('image', IMAGE)
  t.equal((await payloadKeys(server)).length, 2001)
  await server.clock.advance(31 * DAY)
  t.strictSame(await payloadKeys(server), [])
  t.strictSame(await storedUnder(server, 'mqtt/'), [])
})

t.test('a shared QoS 2 message that was received is released, and not sent again', async (t) => {
  const server = await startTestServer(t)
  await leaveSessions(server, 2, { qos: 2 })
  await (await server.connect()).publish('image', IMAGE, { qos: 2 })
  const first = await resume(server, 's0', { autoAck: false })
  first.send({ cmd: 'pubrec', messageId: (await first.take()).messageId })
  await first.next('pubrel')
  await server.restart()
  const second = await resume(server, 's0')
  await second.next('pubrel')
  t.strictSame(await drain(second), [])
  t.ok(await readImage(server, 's1'))
  t.strictSame(await payloadKeys(server), [])
})

t.test('readers on two nodes share one payload', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  await leaveSessions(a, 2)
  await (await b.connect()).publish('image', IMAGE)
  t.ok(await readImage(b, 's0'))
  t.equal((await payloadKeys(a)).length, 2)
  t.ok(await readImage(a, 's1'))
  t.strictSame(await payloadKeys(a), [])
})
