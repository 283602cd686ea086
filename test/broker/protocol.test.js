import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { promisify } from 'node:util'
import t from 'tap'
import { createWebSocketStream, WebSocket } from 'ws'
import { MINUTE } from '../../dist/common/clock.js'
import { TestClient } from '../support/client.js'
import { programMissing } from '../support/programs.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { drain, range, texts } from './support.js'

const server = await startTestServer(t)

const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(typeof part === 'number' ? [part] : part)))
const string = (value) => bytes(0, bytes(value).length, value)
const ID = [0, 1]

function packet(header, ...parts) {
  const { length } = bytes(...parts)
  return bytes(header, length < 128 ? length : [(length & 127) | 128, length >> 7], ...parts)
}

function connect({ header = 0x10, name = 'MQTT', level = 4, flags = 0xc2, id = 'raw', will = [], rest } = {}) {
  const credentials = rest ?? [string(ADMIN.name), string(ADMIN.token)]
  return packet(header, string(name), level, flags, [0, 0], string(id), ...will, ...credentials)
}

/** Sends bytes, and gives all that comes back before the server closes, and the reasons that it logs. */
async function refusalOf(client, sent) {
  const logged = server.log.lines.length
  const chunks = []
  client.socket.on('data', (chunk) => chunks.push(chunk)).write(sent)
  await client.closed
  return { reply: [...Buffer.concat(chunks)], reasons: server.log.lines.slice(logged).map(({ reason }) => reason) }
}

// The log takes only a few lines of a kind at a time, so each case gets a minute of its own.
async function refusalOfFirst(sent) {
  await server.clock.advance(MINUTE)
  return refusalOf(server.open(), sent)
}

async function refusalOfLater(sent) {
  await server.clock.advance(MINUTE)
  return refusalOf(await server.connect(), sent)
}

const UNANSWERED = { reply: [], reasons: ['protocol_error'] }

t.test('a malformed first packet closes the connection unanswered, and is logged', async (t) => {
  const will = (topic) => [string(topic), string('x')]
  const table = {
    'not a CONNECT': packet(0xc0),
    HTTP: bytes('GET / HTTP/1.1\r\n\r\n'),
    'flags in the header': connect({ header: 0x12 }),
    'a length of five bytes': bytes(0x10, [0x80, 0x80, 0x80, 0x80, 1]),
    'no body': packet(0x10),
    'another protocol': connect({ name: 'AMQP' }),
    'the reserved flag': connect({ flags: 0xc3 }),
    'a will QoS without a will': connect({ flags: 0xca }),
    'will retain without a will': connect({ flags: 0xe2 }),
    'a will of QoS 3': connect({ flags: 0xde, will: will('a') }),
    'a wildcard in the will topic': connect({ flags: 0xc6, will: will('a/#') }),
    'an empty will topic': connect({ flags: 0xc6, will: will('') }),
    'a will flag without a will': connect({ flags: 0xc6 }),
    'a password without a username': connect({ flags: 0x42, rest: [string('x')] }),
    'a username flag without a username': connect({ flags: 0x82, rest: [] }),
    'credentials without their flags': connect({ flags: 0x02 }),
    'a client id that is not UTF-8': connect({ id: [0xff] }),
    'U+0000 in the client id': connect({ id: 'a\0' }),
    'a username that is not UTF-8': connect({ rest: [string([0xc0, 0x80]), string('x')] }),
  }
  for (const [name, sent] of Object.entries(table)) t.strictSame(await refusalOfFirst(sent), UNANSWERED, name)
})

t.test('a refused CONNECT gets its return code, and what follows it is ignored', async (t) => {
  const watcher = await server.watch('after')
  const table = {
    'level 3 under the name MQTT': [connect({ level: 3 }), 1],
    'level 4 under the name MQIsdp': [connect({ name: 'MQIsdp' }), 1],
    'level 6': [connect({ level: 6 }), 1],
    'an empty client id with a persistent session': [connect({ id: '', flags: 0xc0 }), 2],
    'an empty client id in MQTT 3.1': [connect({ id: '', name: 'MQIsdp', level: 3 }), 2],
    'no credential': [connect({ flags: 0x02, rest: [] }), 4],
  }
  for (const [name, [sent, code]] of Object.entries(table)) {
    const { reply } = await refusalOfFirst(bytes(sent, packet(0x30, string('after'))))
    t.strictSame(reply, [0x20, 2, 0, code], name)
  }
  t.strictSame(await drain(watcher), [])
})

t.test('a malformed packet closes its own connection unanswered, delivers nothing, and is logged', async (t) => {
  const watcher = await server.watch('#')
  const subscribe = (filter, qos = 0) => packet(0x82, ID, string(filter), qos)
  const table = {
    'a second CONNECT': connect(),
    'type 0': packet(0x00),
    'type 15': packet(0xf0),
    CONNACK: packet(0x20, 0, 0),
    SUBACK: packet(0x90, ID, 0),
    UNSUBACK: packet(0xb0, ID),
    PINGRESP: packet(0xd0),
    'a length of five bytes': bytes(0x30, [0x80, 0x80, 0x80, 0x80, 1]),
    'PUBLISH at QoS 3': packet(0x36, string('a'), ID),
    'PUBLISH with DUP at QoS 0': packet(0x38, string('a')),
    'PUBLISH with no body': packet(0x30),
    'PUBLISH with no id': packet(0x32, string('a')),
    'PUBLISH with id 0': packet(0x32, string('a'), 0, 0),
    'PUBLISH with a topic longer than itself': packet(0x30, 0, 9, 'a'),
    'PUBLISH to an empty topic': packet(0x30, string('')),
    'PUBLISH to +': packet(0x30, string('a/+')),
    'PUBLISH to #': packet(0x30, string('a#')),
    'PUBLISH to U+0000': packet(0x30, string('a\0')),
    'PUBLISH to a surrogate': packet(0x30, string([0xed, 0xa0, 0x80])),
    'PUBLISH to an overlong encoding': packet(0x30, string([0xc0, 0xaf])),
    'PUBLISH to 101 levels': packet(0x30, string('/'.repeat(100))),
    'PUBACK with flags': packet(0x42, ID),
    'PUBACK with a third byte': packet(0x40, ID, 0),
    'PUBREC with flags': packet(0x51, ID),
    'PUBREL without its flag': packet(0x60, ID),
    'PUBREL with DUP': packet(0x6a, ID),
    'PUBREL with id 0': packet(0x62, 0, 0),
    'PUBCOMP with half an id': packet(0x70, 1),
    'SUBSCRIBE without its flag': packet(0x80, ID, string('a'), 0),
    'SUBSCRIBE with id 0': packet(0x82, 0, 0, string('a'), 0),
    'SUBSCRIBE with no filter': packet(0x82, ID),
    'SUBSCRIBE with no QoS': packet(0x82, ID, string('a')),
    'SUBSCRIBE at QoS 3': subscribe('a', 3),
    'SUBSCRIBE with reserved bits': subscribe('a', 0x41),
    ...Object.fromEntries(
      ['', 'a#', '#/a', 'a+', '+a', 'a/b+/c'].map((bad) => [`SUBSCRIBE to "${bad}"`, subscribe(bad)]),
    ),
    'UNSUBSCRIBE without its flag': packet(0xa0, ID, string('a')),
    'UNSUBSCRIBE with no filter': packet(0xa2, ID),
    'UNSUBSCRIBE from a bad filter': packet(0xa2, ID, string('#/a')),
    'PINGREQ with flags': packet(0xc1),
    'PINGREQ with a body': packet(0xc0, 0),
    'DISCONNECT with flags': packet(0xe2),
  }
  for (const [name, sent] of Object.entries(table)) {
    const refusal = await refusalOfLater(bytes(sent, packet(0x30, string('after'))))
    t.strictSame(refusal, UNANSWERED, name)
  }
  t.strictSame(await drain(watcher), [])
  await watcher.end()
})

t.test('clients with an empty client id and a clean session do not displace each other', async (t) => {
  const clients = [await server.watch('nameless', { clientId: '' }), await server.watch('nameless', { clientId: '' })]
  await clients[0].publish('nameless', 'x')
  for (const client of clients) t.equal((await client.take()).text, 'x')
})

t.test('packets may come a byte at a time, or all at once without waiting for CONNACK', async (t) => {
  const sent = bytes(connect(), packet(0x82, ID, string('cut'), 1), packet(0x30, string('cut'), 'x'.repeat(130)))
  for (const pieces of [[sent], [...sent].map((byte) => bytes(byte))]) {
    const client = server.open()
    for (const piece of pieces) await nextTurn(client.socket.write(piece))
    t.equal((await client.take()).text, 'x'.repeat(130))
    t.match(client.packets, [{ cmd: 'connack' }, { cmd: 'suback' }])
  }
})

t.test('topics and payloads pass unchanged', async (t) => {
  const topics = ['/', '//', ' ', 'a/', 'Case', '\ufeffbom', '💡/é', '__proto__', '/'.repeat(99), 'x'.repeat(65_535)]
  const client = await server.connect()
  t.strictSame(new Set(await client.subscribe(topics)), new Set([1]))
  for (const other of ['case', 'bom', 'a', '💡/e\u0301']) await client.publish(other, 'not subscribed to')
  for (const topic of topics) await client.publish(topic, '')
  t.strictSame(
    (await drain(client)).map(({ topic }) => topic),
    topics,
  )
  // With the topic and the id, these lie on both sides of each step in the length's encoding.
  for (const size of [122, 123, 16_378, 16_379, 2_097_146, 2_097_147]) {
    const payload = Buffer.alloc(size, Buffer.from(range(251)))
    await client.publish('/', payload)
    t.ok((await client.take()).payload.equals(payload), `${size} bytes`)
  }
})

t.test('overlapping subscriptions give one message, at the highest of their QoS', async (t) => {
  const client = await server.connect()
  const subscriptions = Object.entries({ 'over/#': 0, 'over/+': 1, 'over/a': 2 }).map(([topic, qos]) => ({
    topic,
    qos,
  }))
  client.send({ cmd: 'subscribe', messageId: 9, subscriptions })
  t.strictSame((await client.next('suback', 9)).granted, [0, 1, 2])
  for (const topic of ['over', 'over/b', 'over/a']) await client.publish(topic, 'x', { qos: 2 })
  await client.unsubscribe(['over/a', 'over/b'])
  await client.publish('over/a', 'x', { qos: 2 })
  t.strictSame(
    (await drain(client)).map(({ qos }) => qos),
    [0, 1, 2, 1],
  )
})

t.test('a filter that one SUBSCRIBE names twice gets two codes, and the later QoS', async (t) => {
  const client = await server.connect()
  client.socket.write(packet(0x82, [1, 2], string('twice'), 2, string('other'), 1, string('twice'), 0))
  t.strictSame((await client.next('suback', 258)).granted, [2, 1, 0])
  await client.publish('twice', 'x', { qos: 2 })
  t.equal((await client.take()).qos, 0)
})

t.test('a leading wildcard does not match a topic that starts with $', async (t) => {
  const client = await server.watch(['#', '+/a', '$named/#'])
  for (const topic of ['$other/a', '$named/a', 'a/$b']) await client.publish(topic, topic)
  t.strictSame(texts(await drain(client)), ['$named/a', 'a/$b'])
  await client.end()
})

t.test('DUP is not passed on, and an acknowledgment of nothing does no harm', async (t) => {
  const client = await server.watch('stray')
  for (const cmd of ['puback', 'pubrec', 'pubrel', 'pubcomp']) client.send({ cmd, messageId: 500 })
  await client.next('pubcomp', 500)
  await client.publish('stray', 'x', { dup: true })
  t.match(await client.take(), { text: 'x', dup: false })
})

t.test('MQTT 3.1 may set DUP on a SUBSCRIBE, an UNSUBSCRIBE or a PUBREL', async (t) => {
  const client = await server.connect({ protocolVersion: 3 })
  client.socket.write(bytes(packet(0x8a, ID, string('a'), 1), packet(0xaa, ID, string('a')), packet(0x6a, ID)))
  for (const cmd of ['suback', 'unsuback', 'pubcomp']) t.equal((await client.next(cmd)).messageId, 1)
})

t.test('over WebSocket, packets may straddle frames, and a text frame closes the connection', async (t) => {
  const watcher = await server.watch('framed')
  for (const subprotocol of ['mqtt', 'mqttv3.1']) {
    const socket = new WebSocket(`ws://127.0.0.1:${server.ports.http}/mqtt`, ['other', subprotocol])
    const client = new TestClient(createWebSocketStream(socket))
    await once(socket, 'open')
    t.equal(socket.protocol, subprotocol)
    const sent = bytes(connect(), packet(0x32, string('framed'), ID, 'binary'))
    for (const frame of [sent.subarray(0, 1), sent.subarray(1, -3), sent.subarray(-3)]) socket.send(frame)
    await client.next('puback')
    socket.send(packet(0x30, string('framed'), 'text').toString())
    await once(socket, 'close')
    t.strictSame(texts(await drain(watcher)), ['binary'])
  }
})

const skip = programMissing('mosquitto_sub', 'mosquitto-clients')
t.test('mosquitto_sub works with MQTT 3.1, 3.1.1 and 5', { skip }, async (t) => {
  await (await server.connect()).publish('for/mosquitto', 'hello', { retain: true })
  const options = { h: '127.0.0.1', p: server.ports.mqtt, u: ADMIN.name, P: ADMIN.token, t: 'for/+', C: 1, W: 20 }
  const args = Object.entries(options).flatMap(([flag, value]) => [`-${flag}`, `${value}`])
  const run = (version) => promisify(execFile)('mosquitto_sub', [...args, '-V', version])
  for (const version of ['31', '311', '5']) t.equal((await run(version)).stdout, 'hello\n')
})
