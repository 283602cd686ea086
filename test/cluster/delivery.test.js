import { once } from 'node:events'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { dropsOf, leaveSession, range, resume, texts } from '../broker/support.js'
import { Bench, until } from '../router/commands/bench.js'
import { startTestServer } from '../support/server.js'
import { redisClient } from './sentinel.js'
import { allFrom, needRedis, startCuttable } from './support.js'

needRedis(t)
const NAMES = ['a', 'b', 'c']
const plugged = { a: {}, b: {}, c: {} }
const { a, b, c, redis, network, clock, cut } = await startCuttable(t, NAMES, (name) => ({
  settings: {
    loginAttempts: 2,
    plugins: [({ aedes }) => void Object.assign(plugged[name], { aedes })],
    ...(name === 'c' && { maxNodeBacklogBytes: '64KiB' }),
  },
}))
const nodes = [a, b, c]
const admin = redisClient(t, redis.port)
const ids = (await a.ok('GET', '/nodes')).map(({ id }) => id).reverse()
const numbers = (messages) => texts(messages).map(Number)
const publishAll = (client, topic, count, options) =>
  Promise.all(range(count).map((n) => client.publish(topic, String(n), options)))
const queued = async (node) => {
  await node.ok('GET', '/nodes')
  return Number(/^signalbox_queued_messages (\d+)/m.exec(await node.ok('GET', '/metrics'))[1])
}
const isWell = (node) =>
  until(
    () => node.request('GET', '/health'),
    ({ status }) => status === 200,
  )

t.afterEach(async () => {
  network.heal()
  for (const node of nodes) node.dropClients()
  await until(
    () => a.ok('GET', '/nodes'),
    (all) => all.every(({ connections }) => connections === 0),
  )
})

/** Who is sent anything with this text in it while `work` runs: Redis, and the nodes by their feeds. */
async function takersOf(text, work) {
  const monitor = connect(redis.port, '127.0.0.1').setEncoding('latin1')
  let commands = ''
  monitor.on('data', (chunk) => {
    commands += chunk
  })
  monitor.write('MONITOR\r\n')
  await once(monitor, 'data')
  await work()
  await admin.echo('end')
  while (!commands.includes('"echo"')) await once(monitor, 'data')
  monitor.destroy()
  const lines = commands.split('\n').filter((line) => line.includes(text))
  const takerOf = (line) => NAMES[ids.indexOf(/"XADD" "signalbox:feed:(\w+)/.exec(line)?.[1])] ?? 'Redis'
  return [...new Set(lines.map(takerOf))].sort()
}

t.test('a message reaches Redis and another node only while that node has a subscriber for it', async (t) => {
  const [near, publisher] = [await a.watch('room/+'), await a.connect()]
  const send = async () => {
    for (const qos of [0, 1, 2]) await publisher.publish('room/1', 'needle', { qos })
    await near.takeMany(3)
  }
  await c.watch('other/#')
  t.same(await takersOf('needle', send), [])
  const far = await b.watch('room/#')
  t.same(await takersOf('needle', send), ['Redis', 'b'])
  t.equal((await far.takeMany(3)).length, 3)
  await far.unsubscribe('room/#')
  await b.ok('GET', '/nodes')
  t.same(await takersOf('needle', send), [])
  await leaveSession(b, 'absent', 'room/1')
  await until(
    () => b.ok('GET', '/clients/absent'),
    ({ disconnectedAt }) => disconnectedAt,
  )
  await b.ok('GET', '/nodes')
  t.same(await takersOf('needle', send), ['Redis'], 'nor does an idle session cost its last node anything')
  await (await b.connect({ clientId: 'absent' })).end()
})

t.test("a device's telemetry and shadow updates reach no other node, which reads them when asked", async (t) => {
  const device = await a.addDevice('busy-sensor')
  const client = await a.connect({ as: device })
  await a.ok('GET', '/nodes')
  await clock.advance(1000)
  const report = async () => {
    await client.publish(`default/devices/${device.id}/telemetry`, { celsius: 21 })
    await client.publish(`$aws/things/${device.id}/shadow/update`, { state: { reported: { mode: 'eco' } } })
    await a.ok('GET', '/nodes')
  }
  t.same(await takersOf(device.id, report), ['Redis'])
  const { state, lastSeenAt } = await c.ok('GET', `/devices/${device.id}`)
  t.same([state, Date.parse(lastSeenAt)], [{ celsius: 21, mode: 'eco' }, clock.now()])
})

t.test("a plugin's subscription hears the other nodes from its callback on", async (t) => {
  const heard = []
  const listener = ({ payload }, done) => done(void heard.push(String(payload)))
  const publisher = await a.connect()
  await new Promise((resolve) => plugged.b.aedes.subscribe('plugin/+', listener, resolve))
  await publisher.publish('plugin/x', 'first')
  await b.ok('GET', '/nodes')
  t.same(heard, ['first'])
  plugged.b.aedes.unsubscribe('plugin/+', listener)
  await b.ok('GET', '/nodes')
  t.same(await takersOf('needle', () => publisher.publish('plugin/x', 'needle')), [])
})

t.test('nothing is lost in a burst of 48 MB while a node does not read', async (t) => {
  const [small, large, publisher] = [await b.watch('small'), await b.watch('large'), await a.connect()]
  cut('b', 'hold')
  for (const n of range(48))
    await Promise.all([publisher.publish('large', Buffer.alloc(2 ** 20, n)), publisher.publish('small', String(n))])
  network.heal()
  t.same(numbers(await small.takeMany(48)), range(48))
  t.same(
    (await large.takeMany(48)).map(({ payload }) => payload[0]),
    range(48),
  )
})

t.test(
  'a node that loses Redis for a moment gives its subscribers and groups all that they missed, once',
  async (t) => {
    const options = { qos: 2 }
    const filters = ['cut', 'end']
    const watchers = [
      await b.watch(filters, options),
      await b.watch(['$share/g/cut', 'end'], options),
      await b.watch(filters, { ...options, clientId: 'kept', clean: false }),
    ]
    const publisher = await a.connect()
    cut('b', 'reset')
    await publishAll(publisher, 'cut', 100, options)
    network.heal()
    await isWell(b)
    for (const watcher of watchers) t.same(numbers(await allFrom([a], watcher)), range(100))
    t.equal(await dropsOf(b, 'cluster_gap'), 0)
  },
)

t.test('a QoS 2 message that was stored with no answer reaches each node once, when it is sent again', async (t) => {
  const watchers = [await a.watch(['doubt', 'end'], { qos: 2 }), await b.watch(['doubt', 'end'], { qos: 2 })]
  const publisher = await resume(a, 'doubter')
  network.cutAt('only-once', 'mute', 'a')
  publisher.fire('doubt', 'only-once', { qos: 2, messageId: 9 })
  await until(() => watchers[1].received.length, Boolean)
  network.heal()
  await publisher.closed
  await (await resume(b, 'doubter')).publish('doubt', 'only-once', { qos: 2, messageId: 9, dup: true })
  for (const watcher of watchers) t.same(texts(await allFrom([b], watcher)), ['only-once'])
})

t.test('a command that is cancelled while its node waits for Redis is never sent', async (t) => {
  const [onA, onB] = [new Bench(a), new Bench(b)]
  const [device, client] = await onB.online()
  await onB.deliver(device, client, 'first')
  network.cutAt('regretted', 'late', 'b')
  const sending = onB.send(device, 'regretted')
  const read = () => a.ok('GET', `/commands?deviceId=${device.id}&type=regretted`)
  const [command] = await until(read, ({ length }) => length > 0)
  const cancelling = onA.cancel(command)
  // The answer must be late enough for the node to doubt it.
  await Promise.all([onA.reaches(command, 'cancelled'), sleep(300)])
  network.heal()
  t.has(await cancelling, { status: 'cancelled', attempts: 1 })
  await sending
  await onB.send(device, 'last')
  t.match((await client.take()).topic, /last$/)
})

t.test('a SUBACK waits for a node that is cut off, which then misses nothing', async (t) => {
  const [publisher, watcher] = [await a.connect(), await b.connect()]
  cut('a', 'hold')
  const subscribing = watcher.subscribe('late')
  // This waits as long as a node is waited for when nothing depends on it.
  await b.ok('GET', '/nodes')
  t.same(watcher.packets, [])
  t.equal(await Promise.race([subscribing, 'waiting']), 'waiting')
  network.heal()
  await subscribing
  await publisher.publish('late', 'heard')
  t.equal((await watcher.take()).text, 'heard')
})

t.test('what a node misses by falling too far behind is logged and counted', async (t) => {
  const [watcher, publisher] = [await b.watch(['flood', 'end']), await c.connect()]
  cut('b', 'hold')
  for (const _ of range(10)) await publisher.publish('flood', Buffer.alloc(30_000))
  network.heal()
  t.match(await b.log.seen(/SIGNALBOX_MAX_NODE_BACKLOG_BYTES/), { reason: 'cluster_gap' })
  const arrived = (await allFrom([a], watcher)).length
  t.ok(arrived < 10)
  t.ok((await dropsOf(b, 'cluster_gap')) >= 10 - arrived)
})

t.test('no two nodes give one session the same packet id', async (t) => {
  const client = await a.watch('ids/+', { qos: 2, clientId: 'numbered', clean: false })
  await Promise.all(nodes.map(async (node, n) => publishAll(await node.connect(), `ids/${n}`, 600)))
  const used = nodes.map(() => [])
  for (const { topic, messageId } of await client.takeMany(1800)) used[topic.at(-1)].push(messageId)
  const spans = used.map((each) => [Math.min(...each), Math.max(...each)]).sort(([x], [y]) => x - y)
  t.ok(spans[0][1] < spans[1][0] && spans[1][1] < spans[2][0], JSON.stringify(spans))
})

t.test(
  'a queue that is counted again in mid-flow, after a gap, is left with no message that is not there',
  async (t) => {
    const client = await a.watch('gap/+', { clientId: 'recounted', clean: false })
    const gaps = await dropsOf(a, 'cluster_gap')
    await Promise.all(nodes.map(async (node, n) => publishAll(await node.connect(), `gap/${n}`, 1500)))
    await client.takeMany(4500)
    await client.sync()
    t.ok((await dropsOf(a, 'cluster_gap')) > gaps)
    const read = async () => {
      await clock.advance(100)
      const keys = await admin.zrangebylex('signalbox:index', '[mqtt/', '(mqtt0')
      return [keys.filter((key) => key.includes('/q/')).length, ...(await Promise.all(nodes.map(queued)))]
    }
    const [stored, ...counted] = await until(read, (counts) => new Set(counts).size === 1)
    t.same(counted, [stored, stored, stored])
  },
)

t.test('each node knows how full the queues are, whoever has filled or emptied them', async (t) => {
  const before = await queued(c)
  await leaveSession(b, 'counted', 'count')
  for (const node of [a, b]) await publishAll(await node.connect(), 'count', 5)
  for (const node of nodes) t.equal(await queued(node), before + 10)
  const client = await resume(c, 'counted')
  await publishAll(await a.connect(), 'count', 5)
  await client.takeMany(15)
  await client.sync()
  for (const node of nodes) t.equal(await queued(node), before)
})

t.test('failed logins count together on all nodes, and a success clears them on all', async (t) => {
  const pump = await a.addDevice('pump')
  const attempt = async (node, token) => {
    const before = await dropsOf(node, 'login_slowed')
    await node.tryConnect({ as: { id: 'pump', token } })
    await node.ok('GET', '/nodes')
    return (await dropsOf(node, 'login_slowed')) > before
  }
  t.same([await attempt(a, 'guess'), await attempt(b, 'guess'), await attempt(c, pump.token)], [false, false, true])
  t.equal(await attempt(a, 'guess'), false)
})

t.test('GET /nodes lists each node with its connections, newest first, for admins', async (t) => {
  await Promise.all([b.connect(), b.connect(), c.connect()])
  const { body, headers } = await c.request('GET', '/nodes')
  const { version } = await a.ok('GET', '/health')
  const expected = nodes.map((node, n) => ({
    ...{ id: ids[n], address: node.url, version, startedAt: `2027-03-01T12:00:0${n}.000Z` },
    ...{ connections: [0, 2, 1][n], isLeader: n === 0 },
  }))
  t.strictSame(body, expected.reverse())
  t.equal(headers['x-total-count'], '3')
  t.equal((await a.request('GET', '/nodes', undefined, await a.addUser('kim', 'operator'))).status, 403)
  const alone = await startTestServer(t)
  t.match(await alone.ok('GET', '/nodes'), [{ address: alone.url, connections: 0, isLeader: true }])
})
