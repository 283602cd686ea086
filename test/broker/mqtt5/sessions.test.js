import t from 'tap'
import { DAY, MINUTE, SECOND } from '../../../dist/common/clock.js'
import { eachStore, startTestServer } from '../../support/server.js'
import { serverProcess } from '../../support/server-process.js'
import { drain, leaveSession, range, resume, storedUnder, takeUntil, texts } from '../support.js'
import { bytes, connect5, framesOf, packet, pair, sized, string } from './support.js'

const server = await startTestServer(t)
const isPresent = async (clientId, options) =>
  (await connect5(server, { clientId, clean: false, ...options })).connack.sessionPresent
const willOf = (topic, willDelayInterval, more) => ({
  topic,
  payload: 'gone',
  qos: 1,
  properties: { willDelayInterval, ...more },
})

/** Resolves once the server has dealt with the end of the connection. */
async function drop(server, client, clientId) {
  const watcher = await server.watch(`$aws/events/presence/disconnected/${clientId}`)
  await client.drop()
  await watcher.take()
  await watcher.end()
}

t.test('a session lasts for its Session Expiry Interval [MQTT-3.1.2-23] [MQTT-3.2.2-3] [MQTT-4.1.0-2]', async (t) => {
  await drop(server, await connect5(server, { clientId: 'timed', expiry: 60 }), 'timed')
  await server.clock.advance(59 * SECOND)
  const again = await connect5(server, { clientId: 'timed', expiry: 60 })
  t.ok(again.connack.sessionPresent)
  await server.clock.advance(10 * MINUTE)
  await drop(server, again, 'timed')
  t.ok(await isPresent('timed'), 'not while it is connected [MQTT-4.1.0-1]')
  t.notOk(await isPresent('timed'), 'that connection gave no interval, so it ended the session')
  await drop(server, await connect5(server, { clientId: 'timed', expiry: 60 }), 'timed')
  await server.clock.advance(60 * SECOND)
  t.notOk(await isPresent('timed'))
})

t.test('Clean Start ends the old session, and may begin a persistent one [MQTT-3.1.2-4] [MQTT-3.2.2-2]', async (t) => {
  await leaveSession(server, 'fresh', 'old')
  const client = await connect5(server, { clientId: 'fresh', expiry: 60, clean: true })
  t.notOk(client.connack.sessionPresent)
  await client.subscribe('new')
  await client.end()
  for (const topic of ['old', 'new']) await (await server.connect()).publish(topic, topic)
  t.strictSame(texts(await drain(await resume(server, 'fresh'))), ['new'], 'and MQTT 3.1.1 resumes it')
})

t.test('a DISCONNECT may change the interval, and the setting caps it (3.14.2.2.2, 3.2.2.3.2)', async (t) => {
  const client = await connect5(server, { clientId: 'changed', expiry: 0xffffffff })
  t.equal(client.connack.properties.sessionExpiryInterval, (30 * DAY) / SECOND)
  client.send({ cmd: 'disconnect', reasonCode: 0, properties: { sessionExpiryInterval: 0 } })
  await client.closed
  t.notOk(await isPresent('changed'))
  t.equal((await connect5(server, { expiry: 60 })).connack.properties.sessionExpiryInterval, undefined)
})

eachStore(t, 'properties and expiry are stored with queued and retained messages', async (t, start) => {
  const server = await start({ settings: { maxQueuedMessages: 4 } })
  const retainedTexts = async () => {
    const reader = await server.watch(['kept/#', 'end'])
    await reader.publish('end', 'end')
    return texts(await takeUntil(reader, 'end'))
  }
  const sleeper = await connect5(server, { clientId: 'sleeper', expiry: 3600 })
  await sleeper.subscribe('kept/+', 1, { properties: { subscriptionIdentifier: 300 }, rap: true })
  await sleeper.end()
  const publisher = await connect5(server)
  const forwarded = bytes(
    [1, 1],
    3,
    string('text/plain'),
    8,
    string('reply'),
    9,
    string([0, 255]),
    pair('b', '1'),
    pair('2', 'x'),
    pair('b', '0'),
  )
  publisher.socket.write(packet(0x33, string('kept/long'), [0, 1], sized([2, 0, 0, 0, 100], forwarded), 'long'))
  await publisher.next('puback')
  for (const n of range(3))
    await publisher.publish(`kept/${n}`, 'short', { retain: true, properties: { messageExpiryInterval: 10 } })
  await server.restart({ downFor: 30 * SECOND })
  await (await server.connect()).publish('kept/plain', 'plain')
  t.equal((await storedUnder(server, 'retained/')).length, 1, 'expired messages free their room')

  const client = server.open({ protocolVersion: 5 })
  const frames = framesOf(client)
  await client.logIn({ clientId: 'sleeper', clean: false, username: 'admin', password: server.settings.adminToken })
  const [long, plain] = await client.takeMany(2)
  t.strictSame(texts([long, plain, ...(await drain(client))]), ['long', 'plain'], '[MQTT-3.3.2-5]')
  t.match(
    long,
    { retain: true, properties: { messageExpiryInterval: 70, subscriptionIdentifier: 300 } },
    '[MQTT-3.3.2-6]',
  )
  t.ok(
    frames[1].includes(forwarded),
    'unaltered and in order [MQTT-3.3.2-4] [MQTT-3.3.2-15] [MQTT-3.3.2-16] [MQTT-3.3.2-17] [MQTT-3.3.2-18] [MQTT-3.3.2-20]',
  )
  await client.subscribe('kept/#')
  t.match(await client.take(), {
    text: 'long',
    retain: true,
    properties: { messageExpiryInterval: 70, contentType: 'text/plain' },
  })
  t.strictSame(await retainedTexts(), ['long'], 'MQTT 3.1.1 gets it without them')
  await server.clock.advance(70 * SECOND)
  t.strictSame([await retainedTexts(), await storedUnder(server, 'retained')], [[], []])
})

t.test('a retained message that is replaced does not end with the expiry of the one before', async (t) => {
  const client = await connect5(server)
  for (const [text, messageExpiryInterval] of [
    ['first', 10],
    ['second', 100],
    ['third', undefined],
  ]) {
    await client.publish('replaced', text, { retain: true, properties: { messageExpiryInterval } })
    await server.clock.advance(9 * SECOND)
  }
  await server.clock.advance(5 * MINUTE)
  await client.subscribe('replaced')
  t.equal((await client.take()).text, 'third')
})

t.test('messages that are gone leave no deadlines behind, and a long expiry still frees its room', async (t) => {
  const server = await startTestServer(t)
  const looks = async (kind) =>
    (await storedUnder(server, 'due/')).filter(({ key }) => key.includes(`/${kind}-expiry/`))
  await leaveSession(server, 'away', 'queued')
  const client = await connect5(server)
  for (const n of range(5)) {
    const properties = { messageExpiryInterval: 1000 - n }
    await client.publish('queued', 'x', { properties })
    await client.publish(`brief/${n}`, 'x', { retain: true, properties })
    await client.publish(`brief/${n}`, '', { retain: true })
  }
  t.strictSame([(await looks('queue')).length, (await looks('retained')).length], [1, 0])
  for (const topic of ['queued', 'long']) {
    await client.publish(topic, 'x', {
      retain: topic === 'long',
      properties: { messageExpiryInterval: (1.5 * DAY) / SECOND },
    })
  }
  const held = async () => [(await storedUnder(server, 'retained/')).length, (await looks('queue')).length]
  await server.clock.advance(DAY)
  await client.sync()
  t.strictSame(await held(), [1, 1])
  await server.clock.advance(DAY)
  while ((await held()).some(Boolean));
})

t.test('a message that has been sent no longer expires [MQTT-4.3.3-7] [MQTT-4.3.3-13] [MQTT-4.4.0-1]', async (t) => {
  const client = await connect5(server, {
    clientId: 'begun',
    expiry: 600,
    autoAck: false,
    properties: { receiveMaximum: 2 },
  })
  await client.subscribe('begun', 2)
  const publisher = await connect5(server)
  for (const qos of [1, 2, 1, 2])
    await publisher.publish('begun', '', { qos, properties: { messageExpiryInterval: 5 } })
  const sent = await client.takeMany(2)
  await drop(server, client, 'begun')
  await server.clock.advance(MINUTE)
  const repeated = await drain(await connect5(server, { clientId: 'begun', expiry: 600 }))
  t.strictSame(
    repeated.map(({ messageId, dup }) => [messageId, dup]),
    sent.map(({ messageId }) => [messageId, true]),
  )
})

t.test('a will waits for its delay, and a resumed session calls it off [MQTT-3.1.2-8] [MQTT-3.1.3-9]', async (t) => {
  const watcher = await connect5(server)
  await watcher.subscribe('will/+')
  const leave = async (clientId, expiry, delay) =>
    drop(
      server,
      await connect5(server, {
        clientId,
        expiry,
        will: willOf(`will/${clientId}`, delay, { messageExpiryInterval: 50, userProperties: { k: 'v' } }),
      }),
      clientId,
    )
  const topics = async () => (await drain(watcher)).map(({ topic }) => topic.slice('will/'.length))
  for (const clientId of ['delayed', 'back', 'cleaned']) await leave(clientId, 600, 30)
  await leave('short-session', 10, 30)
  await leave('no-session', undefined, 30)
  t.strictSame(await topics(), ['no-session'])
  await connect5(server, { clientId: 'back', expiry: 600 })
  await connect5(server, { clientId: 'cleaned' })
  t.strictSame(await topics(), ['cleaned'])
  await server.clock.advance(29 * SECOND)
  t.strictSame(await topics(), ['short-session'])
  await server.clock.advance(SECOND)
  t.match(
    await watcher.take(),
    { topic: 'will/delayed', properties: { messageExpiryInterval: 50, userProperties: { k: 'v' } } },
    '[MQTT-3.1.3-10]',
  )
  await server.clock.advance(MINUTE)
  t.strictSame([await topics(), await storedUnder(server, 'will/')], [[], []], '[MQTT-3.1.2-10]')
})

t.test(
  'only a normal DISCONNECT calls a will off, and a takeover says why [MQTT-3.14.4-3] [MQTT-3.1.4-3]',
  async (t) => {
    const watcher = await server.watch('last/+')
    for (const reasonCode of [0x00, 0x04, 0x80]) {
      const client = await connect5(server, { will: willOf(`last/${reasonCode}`) })
      client.send({ cmd: 'disconnect', reasonCode })
      await client.closed
    }
    for (const delay of [30, 0]) {
      const first = await connect5(server, {
        clientId: `twin-${delay}`,
        expiry: 600,
        will: willOf(`last/twin-${delay}`, delay),
      })
      await connect5(server, { clientId: `twin-${delay}`, expiry: 600 })
      t.equal((await first.next('disconnect')).reasonCode, 0x8e)
    }
    await server.clock.advance(MINUTE)
    t.strictSame(
      (await drain(watcher)).map(({ topic }) => topic),
      ['last/4', 'last/128', 'last/twin-0'],
    )
  },
)

t.test('across a crash a will keeps its delay and its properties, and an expired message is not sent', async (t) => {
  const server = serverProcess(t)
  await server.start()
  const watcher = await connect5(server, { clientId: 'watcher', expiry: 600 })
  await watcher.subscribe('will/+')
  const login = (clientId, delay) =>
    connect5(server, {
      clientId,
      expiry: 600,
      will: { ...willOf(`will/${clientId}`, delay, { contentType: 'text/plain' }), retain: true },
    })
  await Promise.all([login('patient', 500), login('brief', 1)])
  watcher.autoAck = false
  await watcher.subscribe('brief', 2)
  const publisher = await connect5(server)
  for (const qos of [1, 2]) await publisher.publish('brief', '', { qos, properties: { messageExpiryInterval: 1 } })
  const [, { messageId }] = await watcher.takeMany(2)
  await server.kill()
  await server.start()
  await (await server.watch('will/brief')).take()
  const again = await connect5(server, { clientId: 'watcher', expiry: 600 })
  t.equal((await again.next('pubrel')).messageId, messageId, 'its packet id is released')
  t.match(await again.take(), { topic: 'will/brief', properties: { contentType: 'text/plain' } })
  t.strictSame(await drain(again), [])
  await connect5(server, { clientId: 'patient' })
  t.equal((await again.take()).topic, 'will/patient', 'it was still waiting')
})
