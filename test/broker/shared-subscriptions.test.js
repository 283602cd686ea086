import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { allFrom, startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { connect5 } from './mqtt5/support.js'
import { drain, leaveSession, range, resume, texts } from './support.js'

const server = await startTestServer(t)
const publisher = await server.connect()

async function publishAll(client, topic, count, options) {
  for (const n of range(count)) await client.publish(topic, `${n}`, options)
}

t.test('members of any version take turns, and each group and plain subscription gets its own copy', async (t) => {
  await publisher.publish('work/a', 'old', { retain: true })
  const members = [await server.watch('$share/g/work/+', { qos: 0 }), await connect5(server)]
  await members[1].subscribe('$share/g/work/+', 1, { properties: { subscriptionIdentifier: 5 } })
  const other = await server.watch(['$share/h/work/+'])
  await publishAll(publisher, 'work/a', 4)
  const [first, second] = [await drain(members[0]), await drain(members[1])]
  t.strictSame(
    [texts(first), texts(second)],
    [
      ['0', '2'],
      ['1', '3'],
    ],
    'and no retained message',
  )
  t.match([first[0], second[0]], [{ qos: 0 }, { qos: 1, properties: { subscriptionIdentifier: 5 } }], '[MQTT-4.8.2-3]')
  t.equal((await drain(other)).length, 4)
  await members[0].unsubscribe('$share/g/work/+')
  await other.subscribe('work/b')
  await publisher.publish('work/b', 'b')
  t.strictSame((await Promise.all([...members, other].map(drain))).map(texts), [[], ['b'], ['b', 'b']])
})

t.test('a shared subscription has the rights and the form of its filter [MQTT-4.8.2-1] [MQTT-4.8.2-2]', async (t) => {
  const device = await server.connect({ as: await server.addDevice('pump') })
  t.strictSame(
    await device.subscribe(['$share/g/default/devices/pump/x', '$share/g/#', '$share/g/$SYS/x']),
    [1, 0x80, 0x80],
  )
  t.strictSame(
    await publisher.subscribe(['$share/g', '$share/g/', '$share//t', '$share/+/t']),
    [0x80, 0x80, 0x80, 0x80],
  )
  const wide = await server.watch('$share/wide/#')
  await publisher.publish('$hidden')
  t.notOk((await drain(wide)).length, '[MQTT-4.7.2-1]')
  await wide.end()
})

eachStore(t, 'connected members go first, and what waits for the others outlasts a restart', async (t, start) => {
  // Each node has its own idea of whose turn it is.
  const server = (await start()).useOneNode(t)
  for (const name of ['one', 'two']) await leaveSession(server, name, '$share/g/jobs')
  const [awake, publisher] = [await server.watch('$share/g/jobs'), await server.connect()]
  await publishAll(publisher, 'jobs', 3)
  t.equal((await drain(awake)).length, 3)
  await awake.end()
  await publishAll(publisher, 'jobs', 4)
  await server.restart()
  const one = await resume(server, 'one')
  t.strictSame(texts(await drain(one)), ['0', '2'])
  await server.connect({ clientId: 'two' })
  await server.clock.advance(SECOND)
  t.strictSame(texts(await one.takeMany(2)), ['1', '3'], "an ended session's messages go to another member")
})

t.test(
  'what a member leaves unacknowledged goes to another, but not once sent at QoS 2 [MQTT-4.8.2-5] [MQTT-4.8.2-6]',
  async (t) => {
    const leaver = await connect5(server, { autoAck: false, properties: { receiveMaximum: 3 } })
    await leaver.subscribe('$share/g/left', 2)
    for (const [text, qos] of [
      ['refused', 1],
      ['sent once', 2],
      ['unacknowledged', 1],
    ])
      await publisher.publish('left', text, { qos })
    leaver.send({ cmd: 'puback', messageId: (await leaver.take()).messageId, reasonCode: 0x80 })
    await leaver.sync()
    for (const [text, qos] of [
      ['in flight', 1],
      ['unsent', 2],
    ])
      await publisher.publish('left', text, { qos })
    const heir = await server.watch('$share/g/left', { qos: 2 })
    await leaver.drop()
    t.strictSame(texts(await heir.takeMany(3)), ['unacknowledged', 'in flight', 'unsent'])
    t.strictSame(await drain(heir), [])
  },
)

t.test('across nodes each message goes to one member, with its properties', { skip: redisMissing }, async (t) => {
  const { a, b, clock } = await startPair(t)
  const filters = ['$share/g/far', 'end']
  const members = [await a.watch(filters), await connect5(b, { autoAck: false }), await connect5(b, { expiry: 60 })]
  for (const member of members.slice(1)) await member.subscribe(filters)
  for (const node of [a, b])
    await publishAll(await connect5(node), 'far', 6, { properties: { contentType: 'n', messageExpiryInterval: 9 } })
  const shares = []
  for (const member of members) shares.push((await allFrom([a, b], member)).filter(({ topic }) => topic === 'far'))
  t.strictSame(
    shares.map(({ length }) => length),
    [4, 4, 4],
  )
  t.strictSame(
    texts(shares.flat()).sort(),
    range(12).map((n) => `${n >> 1}`),
  )
  for (const { properties } of shares[2]) t.match(properties, { contentType: 'n', messageExpiryInterval: 9 })
  await members[2].unsubscribe(filters)
  await members[1].drop()
  t.strictSame(
    texts(await members[0].takeMany(4, 'far')),
    texts(shares[1]),
    "a member on another node takes a leaver's",
  )

  const will = { topic: 'far', payload: 'will', qos: 1, properties: { willDelayInterval: 5 } }
  await connect5(b, { clientId: 'mover', expiry: 60, will })
  await connect5(a, { clientId: 'mover', expiry: 60 })
  await clock.advance(6 * SECOND)
  t.notOk(
    texts(await allFrom([a, b], members[0])).includes('will'),
    'a session that moves to another node calls its will off',
  )
})

t.test('a member that stops acknowledging holds few messages, and does not take the others down', async (t) => {
  const server = await startTestServer(t, { settings: { maxUnsentBytes: 400_000, maxPacketBytes: 100_000 } })
  const [frozen, healthy] = [await server.watch('$share/g/big', { autoAck: false }), await server.watch('$share/g/big')]
  const publisher = await server.connect()
  const numbers = range(100)
  for (const n of numbers) await publisher.publish('big', `${n}`.padEnd(20_000))
  const held = (await drain(frozen)).length
  t.ok(held * 20_000 < 400_000, `it has ${held} in flight, which the server keeps in memory`)
  await frozen.drop()
  const taken = texts(await healthy.takeMany(100)).map(Number)
  t.strictSame(
    taken.sort((a, b) => a - b),
    numbers,
  )
})
