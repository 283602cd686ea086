import { once } from 'node:events'
import { createServer } from 'node:net'
import { PassThrough } from 'node:stream'
import { promisify } from 'node:util'
import stats from 'aedes-stats'
import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { TestClient } from '../support/client.js'
import { ADMIN, eachStore, startTestServer } from '../support/server.js'
import { drain, leaveSession, range, resume, storedUnder, texts } from './support.js'

const HOOKS = ['preConnect', 'authenticate', 'authorizePublish', 'authorizeSubscribe', 'authorizeForward', 'published']
const ROLE = { mqtt: { publish: ['guests/#'], subscribe: ['guests/#'] } }

async function startHost(start, plugin) {
  const host = {}
  const capture = ({ aedes }) => {
    host.aedes = aedes
    plugin?.(aedes)
  }
  host.server = (await start({ settings: { plugins: [capture] } })).useOneNode(t)
  return host
}

const { server, aedes } = await startHost((options) => startTestServer(t, options))
const unassigned = Object.fromEntries(HOOKS.map((name) => [name, aedes[name]]))
const publish = promisify(aedes.publish.bind(aedes))
const codeOf = ({ connack }) => connack.returnCode ?? connack.reasonCode
await server.ok('PATCH', '/workspace/roles/guest/permissions', ROLE)
const pump = await server.addDevice('pump')
t.afterEach(() => Object.assign(aedes, unassigned))

for (const protocolVersion of [3, 4, 5]) {
  t.test(`a client of protocol level ${protocolVersion} is in clients, and has its events in order`, async (t) => {
    const clientId = `events-${protocolVersion}`
    const seen = []
    for (const event of [
      'client',
      'connackSent',
      'clientReady',
      'subscribe',
      'publish',
      'ack',
      'ping',
      'unsubscribe',
    ]) {
      const listener = (...args) => args.at(-1)?.id === clientId && seen.push([event, args[0]])
      aedes.on(event, listener)
      t.teardown(() => aedes.off(event, listener))
    }
    const before = aedes.connectedClients
    const client = await server.connect({ clientId, protocolVersion })
    t.match(aedes.clients[clientId], { id: clientId, version: protocolVersion, clean: true, connected: true })
    t.equal(aedes.clients[clientId].conn.remoteAddress, '127.0.0.1')
    t.equal(aedes.connectedClients, before + 1)
    await client.subscribe('events')
    client.fire('events', 'hello')
    await client.take()
    client.send({ cmd: 'pingreq' })
    await client.unsubscribe('events')
    const [[gone]] = await Promise.all([once(aedes, 'clientDisconnect'), client.end()])
    t.match(seen, [
      ['client'],
      ['connackSent', { returnCode: 0 }],
      ['clientReady'],
      ['subscribe', [{ topic: 'events', qos: 1 }]],
      ['publish', { topic: 'events', qos: 1, payload: Buffer.from('hello') }],
      ['ack', { topic: 'events' }],
      ['ping', { cmd: 'pingreq' }],
      ['unsubscribe', ['events']],
    ])
    t.strictSame(
      [seen.length, gone.id, aedes.clients[clientId], aedes.connectedClients],
      [8, clientId, undefined, before],
    )
  })
}

t.test('a refused login, a broken packet and a silence are reported as errors', async (t) => {
  const errorOf = async (act) => (await Promise.all([once(aedes, 'clientError'), act()]))[0][1].message
  t.match(await errorOf(() => server.tryConnect({ password: 'wrong' })), /Wrong token for admin/)
  t.match(await errorOf(async () => (await server.connect()).socket.write(Buffer.from([0xc1, 0]))), /wrong flags/)
  const timedOut = once(aedes, 'keepaliveTimeout')
  t.match(await errorOf(() => server.connect({ clientId: 'silent', keepalive: 1 })), /keep alive timeout/)
  t.equal((await timedOut)[0].id, 'silent')
})

eachStore(t, 'publish calls back once the message is stored, and the router acts on it', async (t, start) => {
  const host = await startHost(start)
  await leaveSession(host.server, 'sleeper', 'kept')
  const publish = promisify(host.aedes.publish.bind(host.aedes))
  await publish({ topic: 'kept', payload: 'stored', qos: 1, retain: true })
  t.equal((await storedUnder(host.server, 'retained/')).length, 1)
  await publish({ topic: '$aws/things/lamp/shadow/update', payload: '{"state":{"desired":{"on":true}}}', qos: 1 })
  await host.server.restart()
  t.strictSame(texts(await drain(await resume(host.server, 'sleeper'))), ['stored'])
  t.match(await host.server.ok('GET', '/things/lamp/shadow'), { state: { desired: { on: true } } })
  t.match(await host.aedes.persistence.createRetainedStream('+').toArray(), [{ topic: 'kept', retain: true }])
})

t.test('publish keeps its order at any mix of QoS and retain, and refuses what is no message', async (t) => {
  const watcher = await server.watch('mixed', { qos: 2 })
  const numbers = range(60).map(String)
  await Promise.all(numbers.map((n) => publish({ topic: 'mixed', payload: n, qos: n % 3, retain: n % 7 === 0 })))
  t.strictSame(texts(await watcher.takeMany(60)), numbers)
  await t.rejects(publish({ topic: 'a/#' }), /wildcard/)
  await t.rejects(publish({ topic: 'a', payload: { not: 'bytes' } }), /Buffer or a string/)
  await t.rejects(publish({ topic: 'a', qos: 3 }), /qos/)
  await t.rejects(publish({ topic: 'a', properties: { responseTopic: '#' } }), /response topic/)
})

t.test(
  "subscribe hears clients and the server, and a slow subscriber holds its publisher's next message",
  async (t) => {
    const heard = []
    const callbacks = []
    const deliver = (packet, done) => heard.push(packet) && callbacks.push(done)
    await promisify(aedes.subscribe.bind(aedes))('heard/#', deliver)
    const [client, other] = [await server.connect({ protocolVersion: 5 }), await server.connect()]
    await client.publish('heard/1', 'first', { properties: { contentType: 'text/plain' } })
    const second = client.publish('heard/2', 'second')
    await other.sync()
    t.match(heard, [{ topic: 'heard/1', payload: Buffer.from('first'), properties: { contentType: 'text/plain' } }])
    t.equal(heard.length, 1)
    callbacks.shift()()
    await second
    callbacks.shift()()
    await promisify(aedes.unsubscribe.bind(aedes))('heard/#', deliver)
    await client.publish('heard/3')
    t.equal(heard.length, 2)
    await t.rejects(promisify(aedes.subscribe.bind(aedes))('a/#/b', deliver), /whole last level/)
  },
)

t.test("a client's publish, subscribe, unsubscribe and close work, from its first event on", async (t) => {
  aedes.once('client', (client) => {
    client.subscribe([
      { topic: 'default/devices/pump/in', qos: 1 },
      { topic: 'not/for/it', qos: 1 },
    ])
    client.publish({ topic: 'welcome', payload: 'hello', qos: 1 })
  })
  const device = await resume(server, 'pump', {
    as: pump,
    protocolVersion: 5,
    autoAck: false,
    properties: { sessionExpiryInterval: 60 },
  })
  t.match(await device.take(), { topic: 'welcome', qos: 1, text: 'hello' })
  const client = aedes.clients.pump
  await promisify(client.unsubscribe.bind(client))({ topic: 'never' })
  for (const topic of ['not/for/it', 'default/devices/pump/in']) await publish({ topic })
  t.equal((await device.take()).topic, 'default/devices/pump/in', 'it gets only what its rights allow')
  await promisify(client.unsubscribe.bind(client))('default/devices/pump/in')
  await publish({ topic: 'default/devices/pump/in' })
  await promisify(client.publish.bind(client))({ topic: 'empty', payload: null })
  t.equal((await device.take()).text, '')
  await promisify(client.close.bind(client))()
  t.equal((await device.next('disconnect')).reasonCode, 0x98)
  t.strictSame(device.received, [])
  await t.rejects(promisify(client.publish.bind(client))({ topic: 'late' }), /connection closed/)
  t.match(await drain(await resume(server, 'pump', { as: pump })), [{ topic: 'welcome', dup: true }], 'it was queued')
})

t.test('what a plugin publishes on subscribe or clientReady reaches that client', async (t) => {
  const say = (payload) => () => aedes.publish({ topic: 'greeting', payload })
  aedes.once('subscribe', say('subscribed'))
  const client = await resume(server, 'greeted')
  await client.subscribe('greeting')
  t.strictSame(texts(await drain(client)), ['subscribed'])
  await client.end()
  aedes.once('clientReady', say('back'))
  t.strictSame(texts(await drain(await resume(server, 'greeted'))), ['back'])
})

t.test("a client's packet that a plugin publishes again is the plugin's message", async (t) => {
  const client = await server.connect({ protocolVersion: 5 })
  await client.subscribe('moved/new', 1, { nl: true })
  aedes.subscribe('moved/old', (packet, done) => aedes.publish({ ...packet, topic: 'moved/new' }, done))
  await client.publish('moved/old', 'copy')
  t.strictSame(texts(await drain(client)), ['copy'])
})

t.test('a plugin can publish any number of messages from callback to callback, and others go on', async (t) => {
  let [count, countAtNextTurn] = [0, undefined]
  setImmediate(() => {
    countAtNextTurn = count
  })
  await new Promise((resolve) => {
    const next = () => (count++ < 5000 ? aedes.publish({ topic: 'chain' }, next) : resolve())
    next()
  })
  t.ok(countAtNextTurn < 10)
})

t.test('connackSent tells of a resumed session that has no subscriptions', async (t) => {
  await (await resume(server, 'bare')).end()
  const [[connack]] = await Promise.all([once(aedes, 'connackSent'), resume(server, 'bare')])
  t.equal(connack.sessionPresent, true)
})

t.test('a retained message at QoS 0 can be read back at once', async (t) => {
  await publish({ topic: 'fresh', payload: 'now', retain: true })
  t.match(await aedes.persistence.createRetainedStream('fresh').toArray(), [{ topic: 'fresh' }])
})

t.test('a slow authorizePublish does not put off the expiry of a message', async (t) => {
  const watcher = await server.watch('perishable', { protocolVersion: 5 })
  aedes.authorizePublish = (_client, _packet, done) =>
    setImmediate(() => server.clock.advance(4 * SECOND).then(() => done()))
  await watcher.publish('perishable', '', { properties: { messageExpiryInterval: 10 } })
  t.equal((await watcher.take()).properties.messageExpiryInterval, 6)
})

t.test('emptyOutgoingQueue drops the backlog', async (t) => {
  await leaveSession(server, 'emptied', 'backlog')
  for (const n of range(5)) await publish({ topic: 'backlog', payload: `${n}`, qos: 1 })
  const emptied = new Promise((resolve) => aedes.once('clientReady', (client) => client.emptyOutgoingQueue(resolve)))
  const client = await resume(server, 'emptied')
  await emptied
  await publish({ topic: 'backlog', payload: 'later', qos: 1 })
  t.strictSame(texts(await drain(client)), ['later'])
  await client.end()
  t.strictSame(await drain(await resume(server, 'emptied')), [])
})

t.test('authenticate can refuse more, and lets an unknown name in only with a role', async (t) => {
  const roles = { visitor: 'guest', boss: 'admin', lost: 'no-such-role', pump: 'operator' }
  const earlier = aedes.authenticate
  aedes.authenticate = (client, username, password, done) => {
    if (client.id === 'banned') return done(Object.assign(new Error('secret cause'), { returnCode: 4 }))
    client.role = roles[username]
    earlier(client, username, password, done)
  }
  const codeFor = async (username, more) => codeOf(await server.tryConnect({ username, password: 'x', ...more }))
  for (const name of ['boss', 'lost', 'nobody', 'pump', 'd:pump', 'admin']) t.equal(await codeFor(name), 4, name)
  t.equal(await codeFor('visitor', { clientId: 'pump' }), 2, "a device's client id")
  const banned = await server.tryConnect({ clientId: 'banned', protocolVersion: 5 })
  t.equal(codeOf(banned), 0x86)
  t.notMatch(banned.connack.properties.reasonString, /secret/)
  t.strictSame(await (await server.connect({ as: pump })).subscribe('#'), [0x80], 'a known name keeps its own rights')

  const guest = await server.connect({ username: 'visitor', password: 'x' })
  t.strictSame(await guest.subscribe(['guests/news', '#']), [1, 0x80])
  await server.ok('PATCH', '/workspace/roles/guest/permissions', { mqtt: { subscribe: [] } })
  await publish({ topic: 'guests/news' })
  t.strictSame(await drain(guest), [], 'a change of the role holds at once')
  await server.addUser('visitor', 'viewer')
  await guest.closed
})

t.test('preConnect sees the CONNECT, and can refuse it', async (t) => {
  const packets = []
  aedes.preConnect = (_client, packet, done) => done(null, packets.push(packet) > 1)
  const refused = await server.tryConnect({ protocolVersion: 5, clientId: 'early', properties: { receiveMaximum: 7 } })
  t.equal(codeOf(refused), 0x87)
  t.match(packets, [{ clientId: 'early', username: 'admin', protocolVersion: 5, properties: { receiveMaximum: 7 } }])
  t.equal(codeOf(await server.tryConnect()), 0)
})

t.test('an MQTT 5 client is told the client id and keep-alive that preConnect gave it [MQTT-3.2.2-16]', async (t) => {
  aedes.preConnect = (_client, packet, done) =>
    done(null, !!Object.assign(packet, { clientId: 'given', keepalive: 30 }))
  const { connack } = await server.connect({ protocolVersion: 5, clientId: '' })
  t.match(connack.properties, { assignedClientIdentifier: 'given', serverKeepAlive: 30 })
})

t.test('authorizePublish can change or refuse a message and a will, and rights hold for its changes', async (t) => {
  const watcher = await server.watch(['default/devices/pump/+', 'elsewhere'])
  const asked = []
  aedes.authorizePublish = (_client, packet, done) => {
    asked.push(packet.topic)
    if (packet.topic.endsWith('/escape')) packet.topic = 'elsewhere'
    packet.payload = Buffer.from(`checked ${packet.payload}`)
    done(packet.topic.endsWith('/no') ? new Error('not that') : null)
  }
  const device = await server.connect({ as: pump, will: { topic: 'default/devices/pump/will', payload: 'will' } })
  for (const topic of ['elsewhere', 'default/devices/pump/escape', 'default/devices/pump/yes'])
    await device.publish(topic, 'it')
  const refused = once(aedes, 'clientError')
  for (const name of ['no', 'after']) device.fire(`default/devices/pump/${name}`)
  await device.closed
  t.equal((await refused)[1].message, 'not that')
  t.strictSame(texts(await watcher.takeMany(2)), ['checked it', 'checked will'])
  t.strictSame([await drain(watcher), device.packets, asked.includes('elsewhere')], [[], [], false])
})

t.test('authorizeSubscribe can lower, change and refuse, also what a session had, and never widens', async (t) => {
  await leaveSession(server, 'restored', ['kept/+', 'refused'])
  aedes.authorizeSubscribe = (_client, { topic, qos }, done) =>
    done(
      null,
      topic === 'refused' ? null : { topic: topic.endsWith('wide') ? '#' : topic, qos: topic === 'low' ? 0 : qos + 1 },
    )
  t.strictSame(await (await server.connect()).subscribe(['low', 'refused', 'same'], 1), [0, 0x80, 1])
  t.strictSame(await (await server.connect({ as: pump })).subscribe('default/devices/pump/wide'), [0x80])
  const restored = await resume(server, 'restored')
  for (const topic of ['refused', 'kept/1']) await publish({ topic })
  t.match(await drain(restored), [{ topic: 'kept/1' }])
})

t.test('authorizeForward decides for each client, on live, retained and queued messages', async (t) => {
  await leaveSession(server, 'picky', 'forward/+')
  for (const payload of ['no', 'yes']) await publish({ topic: `forward/${payload}`, payload, qos: 1, retain: true })
  aedes.authorizeForward = ({ id }, packet) =>
    id !== 'picky' ? packet : packet.topic === 'forward/no' ? null : { ...packet, payload: `${packet.payload}!` }
  const [picky, other] = [await resume(server, 'picky'), await server.watch('forward/+')]
  await picky.subscribe('forward/+')
  await picky.takeMany(2)
  await other.takeMany(2)
  for (const payload of ['no', 'yes']) await publish({ topic: `forward/${payload}`, payload })
  t.strictSame([texts(await drain(picky)), texts(await drain(other))], [['yes!'], ['no', 'yes']])
})

t.test('slow hooks reorder nothing', async (t) => {
  const watcher = await server.watch('slow', { qos: 2 })
  const reported = []
  const later = (n, done) => (n % 3 === 0 ? done() : setImmediate(later, n - 1, done))
  aedes.authorizePublish = (_client, { payload }, done) => later(100 - payload, done)
  aedes.published = ({ topic, payload }, _client, done) =>
    topic === 'slow' ? later(reported.push(`${payload}`), done) : done()
  const client = await resume(server, 'slow-publisher')
  const numbers = range(60).map(String)
  await Promise.all(numbers.map((n) => client.publish('slow', n, { qos: n % 3, retain: n % 5 === 0 })))
  t.strictSame([texts(await watcher.takeMany(60)), reported], [numbers, numbers])
})

t.test('a hook that throws, rejects or never answers refuses, and a listener that throws harms nobody', async (t) => {
  const watcher = await server.watch('guarded')
  const faults = {
    throws: () => JSON.parse('{'),
    rejects: async () => JSON.parse('{'),
    'never answers': () => setImmediate(() => server.clock.advance(10 * SECOND)),
  }
  for (const [fault, hook] of Object.entries(faults)) {
    for (const name of ['preConnect', 'authenticate', 'authorizePublish', 'authorizeSubscribe']) {
      aedes[name] = hook
      const attempt = async () => {
        const client = await server.connect()
        await client.subscribe('guarded')
        await client.publish('guarded')
      }
      await t.rejects(attempt(), /refused|connection closed/, `${name} ${fault}`)
      aedes[name] = unassigned[name]
    }
  }
  aedes.authorizeForward = faults.throws
  await publish({ topic: 'guarded' })
  aedes.authorizeForward = unassigned.authorizeForward
  aedes.once('client', faults.throws).once('publish', faults.rejects)
  await (await server.connect()).publish('guarded', 'through')
  t.strictSame(texts(await drain(watcher)), ['through'])
})

t.test('handle serves a listener that a plugin has opened, with the usual login', async (t) => {
  const listener = createServer(aedes.handle).listen(0, '127.0.0.1')
  await once(listener, 'listening')
  t.teardown(() => listener.close())
  for (const [password, code] of [
    ['wrong', 4],
    [ADMIN.token, 0],
  ]) {
    const client = TestClient.open(listener.address().port)
    t.equal((await client.logIn({ username: ADMIN.name, password })).returnCode, code)
    await client.drop()
  }
})

t.test('a client that handle is given before the server is ready is closed', async (t) => {
  let early
  await startHost(
    (options) => startTestServer(t, options),
    (aedes) => {
      early = aedes.handle(new PassThrough())
    },
  )
  t.ok(early.closed, 'else its timer would keep the process from ending')
  early.close()
})

t.test('aedes-stats runs unchanged, stores nothing, and ends with the server', async (t) => {
  const host = await startHost(
    (options) => startTestServer(t, options),
    (aedes) => stats(aedes, { interval: 20 }),
  )
  const client = await host.server.watch('$SYS/+/#')
  for (const n of range(3)) await client.publish(`counted/${n}`)
  while ((await client.take('$SYS/+/messages/publish/sent')).json < 3);
  const late = await host.server.watch('$SYS/+/clients/maximum')
  t.ok((await late.take()).retain)
  while ((await late.take()).json !== 2);
  t.strictSame(await storedUnder(host.server, 'retained'), [])
  await Promise.all([once(host.aedes, 'closed'), host.server.stop()])
})

t.test("with no plugin, Aedes's messages about its clients are the same", async (t) => {
  const eventsOf = async (server) => {
    server.useOneNode(t)
    const watcher = await server.watch(['$SYS/+/new/+', '$SYS/+/disconnect/+', 'done'], { clientId: 'watcher' })
    const as = await server.addDevice('lamp')
    const [own, other] = ['a', 'b'].map((level) => `default/devices/lamp/commands/${level}`)
    await server.tryConnect({ as: { ...as, token: 'wrong' } })
    for (const clean of [true, false, false]) {
      const client = await server.connect({ as, clientId: 'lamp', clean })
      await client.subscribe([own, other, 'not/its/own'])
      await client.unsubscribe([own])
      await client.end()
    }
    await server.connect({ as, clientId: 'lamp', clean: false })
    await watcher.publish('done', '')
    await watcher.take('done')
    return watcher.received.map(({ topic, text }) => `${topic.replace(/\/[^/]+/, '')} ${text}`)
  }
  const withPlugin = await eventsOf((await startHost((options) => startTestServer(t, options))).server)
  t.ok(withPlugin.length >= 14)
  t.strictSame(await eventsOf(await startTestServer(t)), withPlugin)
})
