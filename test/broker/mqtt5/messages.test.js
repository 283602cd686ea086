import { once } from 'node:events'
import mqtt from 'mqtt'
import t from 'tap'
import { ADMIN, startTestServer } from '../../support/server.js'
import { drain, dropsOf, range, texts, together } from '../support.js'
import { bytes, connect5, connectPacket, framesOf, packet, string } from './support.js'

const settings = {
  receiveMaximum: 20,
  maxTopicAliases: 2,
  maxKeepaliveSeconds: 60,
  maxSubscriptions: 5,
  maxConnections: 100,
}
const server = await startTestServer(t, { settings })
const pump = await server.addDevice('pump')
const publisher = await connect5(server)

t.test(
  'the CONNACK gives the limits, a client id and a keep-alive [MQTT-3.1.3-7] [MQTT-3.2.2-16] [MQTT-3.2.2-21]',
  async (t) => {
    const [first, second] = [
      server.open({ protocolVersion: 5 }),
      await connect5(server, { clientId: '', keepalive: 61 }),
    ]
    first.socket.write(connectPacket({ flags: 0xc0 }))
    first.connack = await first.next('connack')
    t.match(first.connack.properties, {
      receiveMaximum: 20,
      topicAliasMaximum: 2,
      maximumPacketSize: Number,
      serverKeepAlive: 60,
    })
    t.equal(second.connack.properties.serverKeepAlive, 60)
    t.not(first.connack.properties.assignedClientIdentifier, second.connack.properties.assignedClientIdentifier)
    const { properties } = (
      await connect5(server, { keepalive: 30, properties: { requestResponseInformation: false } })
    ).connack
    t.strictSame(
      Object.keys(properties).sort(),
      ['maximumPacketSize', 'receiveMaximum', 'topicAliasMaximum'],
      '[MQTT-3.1.2-28] [MQTT-3.2.2-22]',
    )
  },
)

t.test(
  'a refusal gives its reason code and a reason string [MQTT-3.2.2-7] [MQTT-3.9.3-1] [MQTT-3.11.3-1]',
  async (t) => {
    const refusalOf = async (options) => (await server.tryConnect({ protocolVersion: 5, ...options })).connack
    t.match(
      await refusalOf({ password: 'wrong' }),
      { reasonCode: 0x86, sessionPresent: false, properties: { reasonString: /login/ } },
      '[MQTT-3.2.2-6]',
    )
    t.equal((await refusalOf({ clientId: 'pump' })).reasonCode, 0x85, '[MQTT-3.1.3-8]')
    const device = await connect5(server, { as: pump })
    const own = range(6).map((n) => `default/devices/pump/${n}`)
    t.strictSame(await device.subscribe(['other', '$share/g', ...own]), [0x87, 0x8f, 1, 1, 1, 1, 1, 0x97])
    t.strictSame((await device.unsubscribe([own[0], own[5]])).granted, [0, 0x11], '[MQTT-3.10.4-5]')
    t.match(await device.publish('other'), {
      reasonCode: 0x87,
      properties: { reasonString: /may not publish to "other"/ },
    })
    device.autoAck = false
    for (const _ of range(30))
      t.equal((await device.next('pubrec', device.fire('other', '', { qos: 2 }))).reasonCode, 0x87)
    device.send({ cmd: 'pubrel', messageId: 9 })
    t.equal((await device.next('pubcomp')).reasonCode, 0x92)
    // While stored messages are being read, the id could be one of theirs.
    await device.sync()
    device.send({ cmd: 'pubrec', messageId: 9 })
    t.equal((await device.next('pubrel')).reasonCode, 0x92)
  },
)

t.test(
  'reason strings are left out where unwanted or too large [MQTT-3.1.2-29] [MQTT-3.4.2-2] [MQTT-3.2.2-19]',
  async (t) => {
    for (const properties of [{ requestProblemInformation: false }, { maximumPacketSize: 30 }]) {
      const answer = await (await connect5(server, { as: pump, properties })).publish('other')
      t.strictSame([answer.reasonCode, answer.properties], [0x87, undefined])
    }
    const refused = await server.tryConnect({
      protocolVersion: 5,
      password: 'wrong',
      properties: { maximumPacketSize: 10 },
    })
    t.strictSame([refused.connack.reasonCode, refused.connack.properties], [0x86, undefined])
  },
)

t.test('No Local keeps only its own subscription from echoing [MQTT-3.8.3-3]', async (t) => {
  const client = await connect5(server, { expiry: 60 })
  await client.subscribe('echo/#', 1, { nl: true })
  await client.subscribe('echo/wanted', 0)
  for (const topic of ['echo/unwanted', 'echo/wanted']) await client.publish(topic, 'own')
  await publisher.publish('echo/unwanted', 'other')
  t.strictSame(
    (await drain(client)).map(({ text, qos }) => [text, qos]),
    [
      ['own', 0],
      ['other', 1],
    ],
  )
})

t.test(
  'Retain Handling and Retain As Published [MQTT-3.3.1-9] [MQTT-3.3.1-10] [MQTT-3.3.1-11] [MQTT-3.3.1-12] [MQTT-3.3.1-13]',
  async (t) => {
    await publisher.publish('held', 'stored', { retain: true })
    for (const [rh, expected] of [
      [0, [1, 1]],
      [1, [1, 0]],
      [2, [0, 0]],
    ]) {
      const client = await connect5(server)
      const counts = []
      for (const _ of range(2)) {
        await client.subscribe('held', 1, { rh })
        counts.push((await drain(client)).length)
      }
      t.strictSame(counts, expected, `Retain Handling ${rh}`)
    }
    for (const rap of [true, false]) {
      const client = await connect5(server)
      await client.subscribe('held', 1, { rh: 2, rap })
      await publisher.publish('held', 'live', { retain: true })
      t.equal((await client.take()).retain, rap)
    }
  },
)

t.test(
  'a message has the identifiers of all its subscriptions [MQTT-3.3.4-3] [MQTT-3.3.4-4] [MQTT-3.8.4-3]',
  async (t) => {
    const client = await connect5(server)
    const subscribe = (filter, subscriptionIdentifier) =>
      client.subscribe(filter, 1, { properties: { subscriptionIdentifier } })
    const identifiers = async () => [(await client.take()).properties?.subscriptionIdentifier ?? []].flat().sort()
    await publisher.publish('id/a', 'x', { retain: true })
    await subscribe('id/+', 1)
    t.strictSame(await identifiers(), [1])
    await subscribe('id/a', 268_435_455)
    t.strictSame(await identifiers(), [268_435_455])
    await publisher.publish('id/a')
    t.strictSame(await identifiers(), [1, 268_435_455])
    await client.subscribe(['id/+', 'id/a'], 1, { rh: 2 })
    await publisher.publish('id/a')
    t.strictSame(await identifiers(), [])
  },
)

t.test(
  'topic aliases work both ways, within each limit and one connection [MQTT-3.1.2-26] [MQTT-3.1.2-27] [MQTT-3.3.2-7] [MQTT-3.3.2-12]',
  async (t) => {
    const [aliased, plain] = [await connect5(server, { properties: { topicAliasMaximum: 1 } }), await connect5(server)]
    for (const client of [aliased, plain]) await client.subscribe('alias/+')
    const sender = await connect5(server, { clientId: 'aliases', expiry: 60 })
    for (const topic of ['alias/a', '', 'alias/b', ''])
      await sender.publish(topic, '', { properties: { topicAlias: 2 } })
    const seen = async (client) =>
      (await client.takeMany(4)).map(({ topic, properties }) => [topic, properties?.topicAlias])
    t.strictSame(await seen(aliased), [
      ['alias/a', 1],
      ['', 1],
      ['alias/b', undefined],
      ['alias/b', undefined],
    ])
    t.strictSame(
      await seen(plain),
      ['a', 'a', 'b', 'b'].map((name) => [`alias/${name}`, undefined]),
    )
    const again = await connect5(server, { clientId: 'aliases', expiry: 60 })
    again.fire('', '', { properties: { topicAlias: 2 } })
    t.equal((await again.next('disconnect')).reasonCode, 0x82)
  },
)

t.test(
  "the server keeps to a client's Receive Maximum, and other packets go on [MQTT-3.3.4-9] [MQTT-3.3.4-10] [MQTT-4.9.0-2]",
  async (t) => {
    const client = await connect5(server, { autoAck: false, properties: { receiveMaximum: 2 } })
    await client.subscribe('window', 2)
    for (const n of range(5)) await publisher.publish('window', `${n}`, { qos: 2 - (n % 2) })
    const [first, second] = await drain(client)
    t.strictSame(texts([first, second, ...client.received]), ['0', '1'])
    client.send({ cmd: 'puback', messageId: second.messageId, reasonCode: 0x80 })
    t.strictSame(texts(await drain(client)), ['2'])
    client.send({ cmd: 'pubrec', messageId: first.messageId, reasonCode: 0x97 })
    t.strictSame(
      [texts(await drain(client)), client.packets],
      [['3'], []],
      'a refused QoS 2 message gets no PUBREL [MQTT-4.3.3-4]',
    )
  },
)

t.test('a refused message is not sent again [MQTT-4.4.0-2]', async (t) => {
  const client = await connect5(server, { clientId: 'refuser', expiry: 60, autoAck: false })
  await client.subscribe('unloved', 2)
  for (const qos of [1, 2]) await publisher.publish('unloved', '', { qos })
  for (const { qos, messageId } of await client.takeMany(2))
    client.send({ cmd: qos === 1 ? 'puback' : 'pubrec', messageId, reasonCode: 0x83 })
  await client.end()
  const again = await connect5(server, { clientId: 'refuser', expiry: 60 })
  t.strictSame([await drain(again), again.packets], [[], []])
})

t.test("a client over the server's Receive Maximum is disconnected, and one at it is not [MQTT-3.3.4-7]", async (t) => {
  const client = await connect5(server)
  for (const qos of [1, 2, 1])
    await Promise.all(together(client, () => range(20).map(() => client.publish('many', '', { qos }))))
  together(client, () => range(21).map(() => client.fire('many')))
  t.equal((await client.next('disconnect')).reasonCode, 0x93)
  const older = await server.connect()
  await t.resolves(
    Promise.all(together(older, () => range(50).map(() => older.publish('many')))),
    'MQTT 3.1.1 has none',
  )
})

t.test("a message over a client's Maximum Packet Size counts as sent [MQTT-3.1.2-24] [MQTT-3.1.2-25]", async (t) => {
  const login = { clientId: 'small', expiry: 60 }
  const client = await connect5(server, { ...login, properties: { maximumPacketSize: 50, topicAliasMaximum: 1 } })
  await client.subscribe('size')
  const frames = framesOf(client)
  for (const size of [40, 39, 1]) await publisher.publish('size', 'x'.repeat(size))
  t.strictSame(
    (await client.takeMany(2)).map(({ payload }) => payload.length),
    [39, 1],
  )
  t.equal(frames[0].length, 50)
  t.equal(await dropsOf(server, 'too_large_for_client'), 1)
  await client.end()
  t.strictSame(await drain(await connect5(server, login)), [])
})

t.test('a bridge gets no echo, keeps retain flags, and may tell its own state', async (t) => {
  const watcher = await server.watch('$SYS/broker/connection/+/state')
  for (const [name, level] of [
    ['MQIsdp', 0x83],
    ['MQTT', 0x84],
  ]) {
    const bridge = server.open()
    bridge.socket.write(
      packet(
        0x10,
        string(name),
        level,
        0xc2,
        [0, 0],
        string(`b${level}`),
        bytes(string(ADMIN.name), string(ADMIN.token)),
      ),
    )
    t.equal((await bridge.next('connack')).returnCode, 0)
    await bridge.subscribe(`bridged/${level}`)
    await bridge.publish(`bridged/${level}`, 'own')
    await publisher.publish(`bridged/${level}`, 'other', { retain: true })
    t.strictSame(
      (await drain(bridge)).map(({ text, retain }) => [text, retain]),
      [['other', true]],
    )
    for (const id of ['another', `b${level}`]) await bridge.publish(`$SYS/broker/connection/${id}/state`, id)
  }
  t.strictSame(texts(await drain(watcher)), ['b131', 'b132'])
})

t.test('MQTT.js speaks version 5 on every listener', async (t) => {
  const { mqtt: plain, mqtts, http, https } = server.ports
  const properties = { correlationData: Buffer.from('7'), responseTopic: 'back', userProperties: { k: ['1', '2'] } }
  const options = {
    username: ADMIN.name,
    password: ADMIN.token,
    protocolVersion: 5,
    ca: server.caPem,
    autoAssignTopicAlias: true,
  }
  for (const url of [
    `mqtt://127.0.0.1:${plain}`,
    `mqtts://127.0.0.1:${mqtts}`,
    `ws://127.0.0.1:${http}`,
    `wss://127.0.0.1:${https}`,
  ]) {
    const client = await mqtt.connectAsync(url, { ...options, properties: { topicAliasMaximum: 5 } })
    await client.subscribeAsync('real', { qos: 2 })
    for (const qos of [0, 1, 2]) {
      const [[topic, , arrived]] = await Promise.all([
        once(client, 'message'),
        client.publishAsync('real', 'x', { qos, properties: { ...properties } }),
      ])
      t.match({ topic, ...arrived.properties }, { topic: 'real', ...properties }, `${url.split(':')[0]} at QoS ${qos}`)
    }
    await client.endAsync()
  }
})

t.test('the server says why it disconnects: a withdrawn credential, a full server, a shutdown', async (t) => {
  const device = await connect5(server, { as: pump })
  await server.ok('DELETE', '/devices/pump')
  t.equal((await device.next('disconnect')).reasonCode, 0x87)
  let client
  do client = await server.tryConnect({ protocolVersion: 5 })
  while (client.connack.reasonCode === 0)
  t.match(client.connack, { reasonCode: 0x97, properties: { reasonString: /SIGNALBOX_MAX_CONNECTIONS/ } })
  const [farewell] = await Promise.all([publisher.next('disconnect'), server.stop()])
  t.match(farewell, { reasonCode: 0x8b, properties: { reasonString: /shutting down/ } })
})
