import { once } from 'node:events'
import { createServer } from 'node:net'
import { Aedes } from 'aedes'
import t from 'tap'
import { addBridge as addBridgeCommand } from '../../../dist/cli/commands/bridge.js'
import { backUp, newPlace, restoreInto } from '../../backup/support.js'
import { startPair } from '../../cluster/support.js'
import { TestClient } from '../../support/client.js'
import { freePort } from '../../support/ports.js'
import { redisMissing } from '../../support/redis.js'
import { ADMIN, ServerUnderTest, startTestServer } from '../../support/server.js'
import {
  addBridge,
  bridgeWhen,
  isAway,
  isConnected,
  mosquittoMissing,
  numbers,
  publishAll,
  restartableMosquitto,
  runCommand,
  textsUntilEnd,
} from './support.js'

const server = await startTestServer(t)
const other = await startTestServer(t)
const atOther = { url: `mqtt://127.0.0.1:${other.ports.mqtt}`, username: ADMIN.name, password: ADMIN.token }
const both = (filter, more) => [{ filter, direction: 'both', qos: 2, ...more }]

async function listen(t, onSocket) {
  const listener = createServer({ noDelay: true }, onSocket).listen(0, '127.0.0.1')
  await once(listener, 'listening')
  t.teardown(() => listener.close())
  return listener.address().port
}

/** Equal messages cross in each direction, and every one must arrive once on each side. */
async function checkNoLoop(t, remote, bridge, remoteTopic = `${bridge.name}/x`) {
  const topic = `${bridge.name}/x`
  await addBridge(server, bridge)
  const [here, there] = [await server.watch(topic, { qos: 2 }), await remote.watch(remoteTopic, { qos: 2 })]
  for (const qos of [0, 1, 2]) {
    await here.publish(topic, 'on', { qos })
    await Promise.all([here.take(), there.take()])
    await there.publish(remoteTopic, 'on', { qos })
    await Promise.all([here.take(), there.take()])
  }
  await here.publish(topic, 'end', { qos: 2 })
  t.same([await textsUntilEnd(here), await textsUntilEnd(there)], [[], []])
  await there.publish(remoteTopic, 'last', { qos: 2 })
  t.same([(await here.take()).text, (await there.take()).text], ['last', 'last'])
  await server.ok('DELETE', `/bridges/${bridge.name}`)
}

t.test('what could not work is refused, with its cause', async (t) => {
  const good = { name: 'b', url: 'mqtt://127.0.0.1:1', topics: both('a/#') }
  for (const [fields, message] of [
    [{ url: 'http://127.0.0.1' }, /must be an mqtt, mqtts, ws or wss address/],
    [{ url: 'mqtt://127.0.0.1/mqtt' }, /path only with ws/],
    [{ topics: both('a/#/b') }, /whole last level/],
    [{ topics: both('#', { localPrefix: 'site' }) }, /whole last level/],
    [{ topics: both('x', { remotePrefix: '+/' }) }, /wildcard/],
    [{ topics: both('$SYS/#') }, /only this server may publish/],
    [{ password: 'secret' }, /needs a username/],
    [{ caPem: other.caPem }, /must be mqtts or wss/],
    [{ url: 'mqtts://127.0.0.1', caPem: 'nonsense' }, /must hold a certificate/],
    [{ url: 'mqtts://127.0.0.1', certificatePem: other.caPem }, /given together/],
  ])
    t.match(await server.request('POST', '/bridges', { ...good, ...fields }), {
      status: 400,
      body: { error: { message } },
    })
  const operator = await server.addUser('night-shift', 'operator')
  t.equal((await server.request('GET', '/bridges', undefined, operator)).status, 403)
  t.same(await server.ok('GET', '/bridges'), [])
})

t.test('two bridges that would pass messages in a circle are refused', async (t) => {
  const oneWay = (direction) => ({ name: direction, ...atOther, topics: [{ filter: 'c/#', direction }] })
  await server.ok('POST', '/bridges', oneWay('out'))
  t.match(await server.request('POST', '/bridges', oneWay('in')), {
    status: 409,
    body: { error: { message: /circle/ } },
  })
  await server.ok('DELETE', '/bridges/out')
})

t.test('lastError names the cause, and no secret is shown, logged or audited', async (t) => {
  const { mqtt, mqtts } = other.ports
  const causes = [
    [`mqtt://admin:hunter2-secret@127.0.0.1:${mqtt}`, /refused the login: (wrong|not authorized)/],
    [`mqtt://127.0.0.1:${await freePort()}`, /Nothing listens/],
    [`mqtts://127.0.0.1:${mqtts}`, /not trusted.*caPem/],
    [`mqtt://admin:${ADMIN.token}@127.0.0.1:${server.ports.mqtt}`, /leads back to this server/],
  ]
  for (const [url, cause] of causes) {
    const made = await server.ok('POST', '/bridges', { name: 'bad', url, topics: both('bad/#') })
    const shown = await bridgeWhen(server, 'bad', isAway)
    t.match(shown.lastError, cause)
    t.notMatch(JSON.stringify([made, shown, await server.ok('DELETE', '/bridges/bad')]), /hunter2/)
  }
  const records = JSON.stringify([await server.ok('GET', '/audit'), server.log.lines])
  t.match(records, /bridge\.create.*A bridge is not connected/)
  t.notMatch(records, /hunter2/)
})

t.test('each transport carries messages both ways, with a password or a certificate', async (t) => {
  const { mqtts, http, https } = other.ports
  await other.addDevice({ id: 'site', topics: { publish: ['certificate/#'], subscribe: ['certificate/#'] } })
  const { certificatePem, privateKeyPem } = await other.ok('POST', '/devices/site/certificate')
  const { caPem } = other
  const ways = {
    ws: { ...atOther, url: `ws://127.0.0.1:${http}/mqtt`, protocolVersion: '3.1' },
    wss: { ...atOther, url: `wss://127.0.0.1:${https}/mqtt`, caPem, protocolVersion: 5 },
    certificate: {
      url: `mqtts://127.0.0.1:${mqtts}`,
      caPem: caPem.replaceAll('\n', '\r\n'),
      certificatePem,
      privateKeyPem,
    },
  }
  for (const [name, way] of Object.entries(ways))
    await checkNoLoop(t, other, { name, ...way, topics: both(`${name}/#`) })
})

t.test('nothing loops with a broker that accepts bridge mode and ignores it, or that refuses it', async (t) => {
  const aedes = await Aedes.createBroker()
  t.teardown(() => aedes.close())
  const stock = Object.assign(new ServerUnderTest(), { ports: { mqtt: await listen(t, aedes.handle) } })
  const url = `mqtt://127.0.0.1:${stock.ports.mqtt}`
  await checkNoLoop(t, stock, { name: 'stock', url, topics: both('stock/#') })
  aedes.preConnect = (_client, { bridgeMode }, done) => done(bridgeMode ? new Error('no bridges') : null, !bridgeMode)
  await checkNoLoop(t, stock, { name: 'plain', url, topics: both('plain/#') })
})

t.test('an MQTT 5 broker that ignores No Local and stops at QoS 1 neither loops nor loses', async (t) => {
  const arrived = []
  const port = await listen(t, (socket) => {
    const peer = new TestClient(socket, { protocolVersion: 5 })
    peer.on('connect', () => peer.send({ cmd: 'connack', reasonCode: 0, properties: { maximumQoS: 1 } }))
    peer.on('subscribe', ({ messageId, subscriptions: [{ topic }] }) =>
      peer.send({ cmd: 'suback', messageId, granted: [topic.startsWith('$') ? 0x87 : 1] }),
    )
    peer.on('publish', (packet) => {
      arrived.push([packet.text, packet.qos])
      peer.send(packet)
      peer.fire('cloud/x', 'end', { messageId: 60_000, properties: packet.properties })
    })
  })
  await addBridge(server, {
    name: 'cloud',
    url: `mqtt://127.0.0.1:${port}`,
    protocolVersion: 5,
    topics: both('cloud/#'),
  })
  const here = await server.watch('cloud/#')
  await here.publish('cloud/x', 'on', { qos: 2 })
  t.same(await textsUntilEnd(here), ['on'])
  await bridgeWhen(server, 'cloud', ({ queued }) => queued === 0)
  t.same(arrived, [['on', 1]])
  await server.ok('DELETE', '/bridges/cloud')
})

t.test('incoming messages cannot forge what only the server may publish, and a large one blocks nothing', async (t) => {
  const small = await startTestServer(t, { settings: { maxPacketBytes: '2KiB' } })
  const topics = [{ filter: '#', direction: 'in', localPrefix: '$aws/', remotePrefix: 'forged/' }]
  await addBridge(small, { name: 'forged', ...atOther, topics })
  const [here, there] = [await small.watch('$aws/#'), await other.connect()]
  await there.publish('forged/events/presence/connected/pump', 'forged')
  await there.publish('forged/things/pump/shadow/update/accepted', 'forged')
  await there.publish('forged/large', 'x'.repeat(4000))
  await there.publish('forged/fine', 'end')
  t.notOk((await textsUntilEnd(here)).some((text) => !text.startsWith('{')))
  t.match(await small.ok('GET', '/bridges/forged'), { status: 'connected', lastError: /Dropped an incoming message/ })
})

t.test('with Mosquitto', { skip: mosquittoMissing }, async (t) => {
  const mosquitto = await restartableMosquitto(t)
  const url = mosquitto.address

  for (const protocolVersion of [3, 4, 5]) {
    const name = `v${protocolVersion}`
    const topics = both('#', { localPrefix: `${name}/`, remotePrefix: `site/${name}/` })
    await t.test(`protocol level ${protocolVersion} maps prefixes, and nothing loops`, (t) =>
      checkNoLoop(t, mosquitto, { name, url, protocolVersion, topics }, `site/${name}/x`),
    )
  }

  await t.test('retain flags and properties pass, and retained messages from before are exchanged once', async (t) => {
    const [here, there] = [
      await server.connect({ protocolVersion: 5 }),
      await mosquitto.connect({ protocolVersion: 5 }),
    ]
    await here.publish('p/ours', 'old', { retain: true })
    await there.publish('p/theirs', 'old', { retain: true })
    await here.subscribe('p/#', 1, { rap: true, nl: true, rh: 2 })
    await there.subscribe('p/#', 1, { rap: true, nl: true, rh: 2 })
    await addBridge(server, { name: 'p', url, protocolVersion: 5, topics: both('p/#') })
    t.match(
      [await here.take(), await there.take()],
      [
        { topic: 'p/theirs', retain: true },
        { topic: 'p/ours', retain: true },
      ],
    )
    await server.ok('PATCH', '/bridges/p', {
      topics: [...both('p/#'), { filter: '', direction: 'out', localPrefix: 'one', remotePrefix: 'p/one' }],
    })
    const properties = {
      contentType: 'a/b',
      responseTopic: 'r',
      correlationData: Buffer.from('7'),
      userProperties: { a: ['1', '2'] },
    }
    for (const [from, to] of [
      [here, there],
      [there, here],
    ]) {
      await from.publish('p/new', 'new', { retain: true, properties: { ...properties, messageExpiryInterval: 600 } })
      const { text, retain, properties: { messageExpiryInterval, ...passed } = {} } = await to.take()
      t.same([text, retain, passed, messageExpiryInterval > 500], ['new', true, properties, true])
    }
    await here.publish('one', '1')
    t.equal((await there.take()).topic, 'p/one')
    await server.ok('DELETE', '/bridges/p')
  })

  await t.test('the command line adds, shows and removes a bridge', async (t) => {
    const run = (...args) => runCommand(addBridgeCommand, server, 'bridge', ...args)
    await run('add', 'shed', url, '--out', 'a/#', '--in', 'b/#', '--remote-prefix', 'shed/', '--protocol-version', '5')
    await bridgeWhen(server, 'shed', isConnected)
    t.match(await run('show', 'shed'), /MQTT 5.*connected.*a\/# +out +shed\/a\/# +1/s)
    t.match(await run('list', '--json'), [{ name: 'shed', status: 'connected', queued: 0 }])
    t.equal(await run('remove', 'shed'), 'Removed shed')
    await t.rejects(run('add', 'shed', url), /--out, --in or --both/)
  })

  await t.test(
    'another node takes a bridge over, and no message is lost or repeated',
    { skip: redisMissing },
    async (t) => {
      const { a, b } = await startPair(t)
      await addBridge(b, { name: 'pair', url, topics: both('pair/#') })
      const [here, there] = [await b.watch('pair/in', { qos: 2 }), await mosquitto.watch('pair/out', { qos: 2 })]
      const exchange = (texts) =>
        Promise.all([publishAll(here, 'pair/out', texts, 2), publishAll(there, 'pair/in', texts, 2)])
      await exchange(numbers(15))
      await Promise.all([a.stop(), exchange(numbers(15, 15))])
      await exchange(['end'])
      t.same([await textsUntilEnd(here), await textsUntilEnd(there)], [numbers(30), numbers(30)])
      await b.ok('DELETE', '/bridges/pair')
    },
  )

  await t.test('messages wait past the expiry of sessions, and a restore sends them only with resume', async (t) => {
    const source = await startTestServer(t)
    await mosquitto.kill()
    await source.ok('POST', '/bridges', { name: 'r', url, topics: both('r/#') })
    await (await source.connect()).publish('r/x', 'stale', { retain: true })
    await source.restart({ downFor: 90 * 24 * 3600 * 1000 })
    t.match(await source.ok('GET', '/bridges/r'), { queued: 1 })
    const backup = await backUp(source)
    await source.stop()
    await mosquitto.start()
    const there = await mosquitto.watch('r/#')
    for (const resume of [false, true]) {
      const place = await newPlace(t)
      await restoreInto(place, backup, { resume })
      const restored = await startTestServer(t, { settings: place })
      await bridgeWhen(restored, 'r', isConnected)
      await (await restored.connect()).publish('r/x', 'end')
      t.same(await textsUntilEnd(there), resume ? ['stale'] : [])
      await restored.stop()
    }
  })
})

t.test('a deleted bridge leaves no session behind', async (t) => {
  await server.ok('POST', '/bridges', {
    name: 'gone',
    url: `mqtt://127.0.0.1:${await freePort()}`,
    topics: both('gone/#'),
  })
  await server.clock.advance(10_000)
  const watcher = await server.watch('$SYS/broker/clients/disconnected')
  const before = Number((await watcher.take()).text)
  await server.ok('DELETE', '/bridges/gone')
  await server.clock.advance(10_000)
  t.equal(Number((await watcher.take()).text), before - 1)
})
