import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import t from 'tap'
import { DAY, HOUR } from '../../dist/common/clock.js'
import { startNode, startPair } from '../cluster/support.js'
import { scratchFolder } from '../support/folders.js'
import { redisMissing } from '../support/redis.js'
import { ADMIN, eachStore, ServerUnderTest, startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'
import { dropsOf, leaveSession, range, resume, texts } from './support.js'

const OPEN_DEVICE = { id: 'pump', topics: { publish: ['#'], subscribe: ['#'] } }

async function retainedTopics(server) {
  const watcher = await server.watch('#')
  await watcher.publish('end', '')
  await watcher.take('end')
  await watcher.end()
  return watcher.received.map(({ topic, payload }) => `${topic} ${payload.length}`)
}

t.test('a full server refuses a login with code 3, but lets a client take over its own connection', async (t) => {
  const server = await startTestServer(t, { settings: { maxConnections: 2 } })
  server.useOneNode(t)
  await server.connect({ clientId: 'a' })
  const second = await server.connect()
  t.equal((await server.tryConnect()).connack.returnCode, 3)
  t.match(await server.log.seen(/SIGNALBOX_MAX_CONNECTIONS/), { reason: 'too_many_connections' })
  t.equal(await dropsOf(server, 'too_many_connections'), 1)
  t.equal((await server.tryConnect({ clientId: 'a' })).connack.returnCode, 0)
  await second.end()
  t.equal((await server.tryConnect()).connack.returnCode, 0)
})

t.test('of too many sockets that have not logged in, the oldest is closed', async (t) => {
  const server = await startTestServer(t, { settings: { maxPendingLogins: 3 } })
  server.useOneNode(t)
  const member = await server.connect()
  const silent = []
  for (const _ of range(5)) {
    silent.push(server.open())
    await once(silent.at(-1).socket, 'connect')
  }
  await Promise.all([silent[0].closed, silent[1].closed])
  t.equal((await silent[2].logIn({ clientId: 'late', username: 'admin', password: ADMIN.token })).returnCode, 0)
  await member.sync()
  t.match(await server.log.seen(/SIGNALBOX_MAX_PENDING_LOGINS/), { reason: 'too_many_pending_logins' })
  t.equal(await dropsOf(server, 'too_many_pending_logins'), 2)
})

t.test(
  'under a low open-file limit, a flood leaves room for an admin',
  { skip: process.platform !== 'linux' },
  async (t) => {
    const server = new ServerUnderTest()
    const flags = ['--host=127.0.0.1', '--mqtt-port=0', '--http-port=0', '--mqtts-port=off', '--https-port=off']
    const command = ['-c', 'ulimit -n 256 && exec "$@"', 'sh', process.execPath, MAIN, 'serve', ...flags]
    const child = spawn('sh', [...command, `--admin-token=${ADMIN.token}`], {
      cwd: scratchFolder(),
      stdio: ['ignore', 'pipe', 'ignore'],
    })
    t.teardown(() => child.kill('SIGKILL') && server.dropClients())
    createInterface(child.stdout).on('line', (line) => server.log.add(JSON.parse(line)))
    server.ports = (await server.log.seen(/is ready/)).ports
    t.ok(await server.log.seen(/lowers SIGNALBOX_MAX_CONNECTIONS to 172/))

    const codes = []
    for (const _ of range(180)) codes.push((await server.tryConnect()).connack.returnCode)
    t.strictSame(codes, [...Array(172).fill(0), ...Array(8).fill(3)])
    const flood = range(400).map(() => server.open())
    await flood[350].closed
    t.equal((await server.request('POST', '/devices', { id: 'pump' })).status, 201)
    t.ok((await dropsOf(server, 'too_many_pending_logins')) > 300)
  },
)

eachStore(t, 'past the limit on sessions a new one is refused, and the old ones stay whole', async (t, start) => {
  const server = await start()
  for (const name of ['a', 'b', 'c']) await leaveSession(server, name, 'news')
  await server.restart({ settings: { maxSessions: 2 } })
  t.equal((await server.tryConnect({ clientId: 'd', clean: false })).connack.returnCode, 3)
  t.match(await server.log.seen(/SIGNALBOX_MAX_SESSIONS/), { reason: 'too_many_sessions' })
  await (await server.connect()).publish('news', 'still here')
  for (const name of ['a', 'b', 'c']) t.equal((await (await resume(server, name)).take()).text, 'still here')
  for (const clientId of ['a', 'b']) await server.connect({ clientId })
  t.equal((await server.tryConnect({ clientId: 'd', clean: false })).connack.returnCode, 0)
})

eachStore(t, "a device's new session ends its own longest-idle one, and never another's", async (t, start) => {
  const server = await start({ settings: { maxDeviceSessions: 2 } })
  const as = await server.addDevice(OPEN_DEVICE)
  await leaveSession(server, 'oldest-of-all', 'news')
  for (const name of ['a', 'b', 'a', 'c']) {
    await leaveSession(server, name, 'news', { as })
    await server.clock.advance(HOUR)
  }
  t.match(await server.log.seen(/SIGNALBOX_MAX_DEVICE_SESSIONS/), { reason: 'session_replaced', clientId: 'b' })
  await server.restart()
  for (const name of ['a', 'c']) t.ok((await resume(server, name, { as })).connack.sessionPresent, name)
  t.ok((await resume(server, 'oldest-of-all')).connack.sessionPresent)
  const third = await server.tryConnect({ as, clientId: 'b', clean: false })
  t.equal(third.connack.returnCode, 3, 'with all of its sessions in use, it is refused')
})

eachStore(t, 'past the limits a message is delivered but not retained', async (t, start) => {
  const server = await start({ settings: { maxRetainedMessages: 3, maxRetainedBytes: 100 } })
  const retain = async (topic, size) => {
    const client = await server.watch(topic)
    await client.publish(topic, 'x'.repeat(size), { retain: true })
    // The topic's earlier message may come first.
    const first = await client.take()
    t.equal((first.retain ? await client.take() : first).payload.length, size, 'delivered')
  }
  for (const topic of ['a', 'b', 'c', 'd']) await retain(topic, 20)
  t.match(await server.log.seen(/SIGNALBOX_MAX_RETAINED_MESSAGES/), { reason: 'retained_full', topic: 'd' })
  await retain('a', 90)
  t.ok(await server.log.seen(/SIGNALBOX_MAX_RETAINED_BYTES/))
  t.equal(await dropsOf(server, 'retained_full'), 2)
  t.strictSame(await retainedTopics(server), ['a 20', 'b 20', 'c 20'])

  await server.restart({ settings: { maxRetainedMessages: 2, maxRetainedBytes: 30 } })
  t.strictSame(await retainedTopics(server), ['a 20', 'b 20', 'c 20'], 'what is past a limit opens whole')
  for (const [topic, size] of [
    ['a', 5],
    ['b', 0],
    ['d', 1],
    ['c', 0],
    ['e', 1],
  ])
    await retain(topic, size)
  t.strictSame(await retainedTopics(server), ['a 5', 'e 1'], 'shrinking and clearing work, and make room')
})

eachStore(t, 'one device may retain a tenth, also in a burst and after a restart', async (t, start) => {
  const server = await start({ settings: { maxRetainedMessages: 20 } })
  const as = await server.addDevice(OPEN_DEVICE)
  const burst = async (prefix) => {
    const device = await server.connect({ as })
    await Promise.all(range(50).map((n) => device.publish(`${prefix}${n}`, 'x', { retain: true })))
  }
  await burst('a')
  await server.restart()
  await burst('b')
  await (await server.connect()).publish('c', 'x', { retain: true })
  t.strictSame(await retainedTopics(server), ['a0 1', 'a1 1', 'c 1'])
  t.match(await server.log.seen(/a tenth of SIGNALBOX_MAX_RETAINED_MESSAGES/), { device: 'pump' })
})

eachStore(t, 'when all queues together are full, the longest-idle sessions go without first', async (t, start) => {
  const server = await start({ settings: { maxQueuedTotalBytes: 100_000 } })
  await leaveSession(server, 'filler', 'fill')
  await leaveSession(server, 'old', ['old', 'both'])
  await server.clock.advance(20 * DAY)
  await leaveSession(server, 'recent', ['recent', 'both'])
  const live = await server.watch(['old', 'recent', 'both'], { clientId: 'live', clean: false })
  const publish = async (topic, text, size = 0) => {
    await live.publish(topic, text.padEnd(size))
    t.equal((await live.take()).text.trim(), text, 'a connected client gets it')
    await live.sync()
  }
  await live.publish('fill', 'x'.repeat(88_000))
  await publish('both', 'room for one', 3000)
  for (const topic of ['old', 'recent']) await publish(topic, 'small')
  await publish('both', 'room for none', 20_000)
  t.match(await server.log.seen(/SIGNALBOX_MAX_QUEUED_TOTAL_BYTES/), { reason: 'queue_full', clientId: 'old' })

  await (await server.connect({ clientId: 'filler' })).end()
  await publish('both', 'room again')
  const queued = async (name, count) =>
    texts(await (await resume(server, name)).takeMany(count)).map((text) => text.trim())
  t.strictSame(await queued('old', 1), ['room again'])
  t.strictSame(await queued('recent', 3), ['room for one', 'small', 'room again'])
})

t.test('sessions and retained messages count across nodes', { skip: redisMissing }, async (t) => {
  const { a, b, redis, clock } = await startPair(t)
  await b.restart({ settings: { maxSessions: 1, maxRetainedMessages: 1 } })
  await (await a.connect()).publish('first', 'x', { retain: true })
  await leaveSession(a, 'first', 'news')
  t.equal((await b.tryConnect({ clientId: 'second', clean: false })).connack.returnCode, 3)
  await (await b.connect()).publish('second', 'x', { retain: true })
  t.strictSame(await retainedTopics(await startNode(t, redis, clock)), ['first 1'])
})
