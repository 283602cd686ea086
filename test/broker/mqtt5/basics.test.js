import t from 'tap'
import { startTestServer } from '../../support/server.js'
import { drain, range, texts } from '../support.js'
import { bytes, connect5, connectPacket, framesOf, packet, string } from './support.js'

// What MQTT 5 has in common with 3.1.1, whose tests are in the folder above.

const server = await startTestServer(t)
const publisher = await connect5(server)

t.test(
  'packets sent with the CONNECT are answered after its one CONNACK [MQTT-3.1.4-5] [MQTT-3.2.0-1] [MQTT-3.2.0-2]',
  async (t) => {
    const client = server.open({ protocolVersion: 5 })
    const frames = framesOf(client)
    const subscribe = packet(0x82, [1, 2], 0, string('early'), 2, string('early/+'), 0)
    client.socket.write(
      bytes(
        connectPacket({ id: 'Az09'.repeat(6).slice(1) }),
        packet(0xc0),
        subscribe,
        packet(0xa2, [3, 4], 0, string('early'), string('early')),
      ),
    )
    await client.next('unsuback')
    t.strictSame([frames[0][0], frames[0][2], frames[0][3]], [0x20, 0, 0], '[MQTT-3.1.3-5] [MQTT-3.2.2-1]')
    t.strictSame(frames[1], packet(0xd0), '[MQTT-3.12.4-1]')
    t.strictSame(
      frames[2],
      packet(0x90, [1, 2], 0, [2, 0]),
      '[MQTT-2.2.1-6] [MQTT-3.8.4-1] [MQTT-3.8.4-2] [MQTT-3.8.4-5] [MQTT-3.8.4-6] [MQTT-3.8.4-7]',
    )
    t.strictSame(
      frames.slice(3),
      [packet(0xb0, [3, 4], 0, [0, 0x11])],
      '[MQTT-3.10.4-4] [MQTT-3.10.4-6] [MQTT-3.11.3-2]',
    )
  },
)

t.test(
  'a silent client is told why it is closed, and its will goes as it was given [MQTT-3.1.2-7] [MQTT-3.1.2-22]',
  async (t) => {
    const watcher = await server.watch('will/+')
    const clients = await Promise.all(
      [true, false].map((retain) =>
        connect5(server, { keepalive: 1, will: { topic: `will/${retain}`, payload: 'x', retain } }),
      ),
    )
    for (const client of clients) t.equal((await client.next('disconnect')).reasonCode, 0x8d)
    await watcher.takeMany(2)
    t.match(
      await drain(await server.watch('will/+')),
      { length: 1, 0: { topic: 'will/true' } },
      '[MQTT-3.1.2-14] [MQTT-3.1.2-15]',
    )
  },
)

t.test(
  'a retained message is replaced, kept and cleared [MQTT-3.3.1-5] [MQTT-3.3.1-6] [MQTT-3.3.1-7] [MQTT-3.3.1-8] [MQTT-3.8.4-4]',
  async (t) => {
    const client = await connect5(server)
    for (const [text, retain, expected] of [
      ['a', true, ['a']],
      ['b', true, ['b']],
      ['c', false, ['b']],
      ['', true, []],
    ]) {
      await publisher.publish('kept', text, { retain })
      await drain(client)
      await client.subscribe('kept')
      t.strictSame(texts(await drain(client)), expected)
    }
  },
)

t.test(
  'messages keep their order, at the QoS that the subscriptions allow [MQTT-3.3.4-2] [MQTT-3.8.4-8] [MQTT-4.6.0-5] [MQTT-4.6.0-6]',
  async (t) => {
    const client = await connect5(server, { expiry: 60, autoAck: false })
    await client.subscribe('é/+', 0)
    await client.subscribe('é/#', 1)
    await Promise.all(range(30).map((n) => publisher.publish('é/a', `${n}`, { qos: n % 3, dup: n % 3 > 0 })))
    await publisher.publish('e\u0301/a', 'not normalized')
    const got = await drain(client)
    t.strictSame(
      got.map(({ text, qos, dup }) => [text, qos, dup]),
      range(30).map((n) => [`${n}`, Math.min(n % 3, 1), false]),
      '[MQTT-3.3.1-3] [MQTT-3.3.2-3] [MQTT-4.7.3-4]',
    )
    t.equal(
      new Set(got.map(({ messageId }) => messageId ?? 0)).size,
      21,
      'each above QoS 0 has an id of its own [MQTT-2.2.1-2] [MQTT-2.2.1-4]',
    )
  },
)

t.test(
  'a packet id is a repeat only at QoS 2, until its release [MQTT-2.2.1-5] [MQTT-3.3.4-1] [MQTT-4.3.2-5] [MQTT-4.3.3-8] [MQTT-4.3.3-10] [MQTT-4.3.3-11] [MQTT-4.3.3-12]',
  async (t) => {
    const [watcher, client] = [await server.watch('ids'), await connect5(server, { expiry: 60, autoAck: false })]
    const send = (text, qos, topic = 'ids') =>
      client.next(qos === 1 ? 'puback' : 'pubrec', client.fire(topic, text, { qos, messageId: 7, dup: true }))
    for (const [text, qos] of [
      ['one', 1],
      ['two', 1],
    ])
      await send(text, qos)
    t.equal((await send('refused', 2, '$SYS/x')).reasonCode, 0x87, '[MQTT-4.3.3-9]')
    for (const text of ['three', 'repeat']) await send(text, 2)
    client.send({ cmd: 'pubrel', messageId: 7 })
    t.equal((await client.next('pubcomp', 7)).reasonCode, 0)
    await send('four', 2)
    t.strictSame(texts(await drain(watcher)), ['one', 'two', 'three', 'four'])
  },
)

t.test(
  'a resumed session finishes what was begun, also after an UNSUBSCRIBE [MQTT-3.1.2-5] [MQTT-3.1.2-6] [MQTT-3.10.4-3] [MQTT-4.5.0-1]',
  async (t) => {
    const login = { clientId: 'resumed', expiry: 60, autoAck: false }
    const client = await connect5(server, login)
    await client.subscribe(['begun/+', '$share/g/shared'], 2)
    for (const topic of ['begun/received', 'shared']) await publisher.publish(topic, topic, { qos: 2 })
    const [received, shared] = await client.takeMany(2)
    client.send({ cmd: 'pubrec', messageId: received.messageId })
    await client.next('pubrel')
    t.strictSame((await client.unsubscribe(['begun/#', 'begun/+'])).granted, [0x11, 0], '[MQTT-3.10.4-1]')
    await publisher.publish('begun/late')
    const again = await connect5(server, login)
    t.equal((await again.next('pubrel')).messageId, received.messageId, '[MQTT-4.3.3-5] [MQTT-4.3.3-6]')
    t.match(
      await drain(again),
      { length: 1, 0: { text: 'shared', dup: true, messageId: shared.messageId } },
      '[MQTT-3.3.1-1] [MQTT-3.10.4-2] [MQTT-4.8.2-4]',
    )
  },
)
