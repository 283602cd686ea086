import { once } from 'node:events'
import { connect } from 'node:net'
import { connect as connectTls } from 'node:tls'
import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { loggedIn, packetHead, TRANSPORTS } from '../faults/transports.js'
import { TestClient } from '../support/client.js'
import { startTestServer } from '../support/server.js'

const [CONNECT, PUBLISH] = [0x10, 0x30]
const MIB = 1024 * 1024
const server = await startTestServer(t, { settings: { maxUnsentBytes: '1MiB' } })
const bystander = await server.watch('bystander')

t.beforeEach(async () => {
  // The log takes only a few lines of a kind in ten seconds.
  await server.clock.advance(10 * SECOND)
  server.log.lines.length = 0
})

async function costsOnlyItself(t, client, reason, message) {
  t.match(await server.log.seen(message), { level: 'warn', reason })
  client.socket.resume()
  await client.closed
  await bystander.publish('bystander', reason)
  t.equal((await bystander.take()).text, reason)
}

for (const [name, open] of Object.entries(TRANSPORTS)) {
  t.test(`a packet of 100 MB is refused by its header, and one of 8 MiB passes (${name})`, async (t) => {
    const client = await loggedIn(open(server))
    await client.publish('a', Buffer.alloc(8 * MIB - 10))
    client.socket.write(packetHead(PUBLISH, 100_000_000))
    await costsOnlyItself(t, client, 'packet_too_large', /100000005 bytes.*SIGNALBOX_MAX_PACKET_BYTES/)
  })

  t.test(`a packet that is one byte too large is not passed on (${name})`, async (t) => {
    const client = await loggedIn(open(server))
    client.fire('bystander', Buffer.alloc(8 * MIB - 17))
    await costsOnlyItself(t, client, 'packet_too_large', /8388609 bytes.*SIGNALBOX_MAX_PACKET_BYTES/)
  })

  t.test(`before the login the limit is far lower (${name})`, async (t) => {
    const client = new TestClient(await open(server))
    client.socket.write(Buffer.concat([packetHead(CONNECT, MIB), Buffer.alloc(MIB)]))
    await costsOnlyItself(t, client, 'packet_too_large', /SIGNALBOX_MAX_LOGIN_PACKET_BYTES/)
  })

  t.test(`a malformed packet closes its own connection (${name})`, async (t) => {
    const client = await loggedIn(open(server))
    client.socket.write(Buffer.from([PUBLISH, 0xff, 0xff, 0xff, 0xff, 0x01]))
    await costsOnlyItself(t, client, 'protocol_error', /length is malformed/)
  })

  t.test(`a connection that does not log in in time is closed, though it sends (${name})`, async (t) => {
    const client = new TestClient(await open(server))
    await bystander.sync()
    await server.clock.advance(9 * SECOND)
    client.socket.write(packetHead(CONNECT, 100))
    await bystander.sync()
    t.notOk(client.isClosed)
    await server.clock.advance(SECOND)
    await costsOnlyItself(t, client, 'login_timeout', /SIGNALBOX_LOGIN_TIMEOUT_SECONDS/)
  })

  t.test(`a subscriber that stops reading is closed, and the others get every message (${name})`, async (t) => {
    const stalled = await loggedIn(open(server))
    await stalled.subscribe('feed', 0)
    stalled.socket.pause()
    const reader = await server.watch('feed')
    // How much the kernel buffers differs from one machine to the next.
    for (let number = 0; server.log.lines.length === 0 && number < 1000; number++) {
      bystander.fire('feed', Buffer.alloc(MIB / 4, number), { qos: 0 })
      if ((await reader.take()).payload[0] !== number % 256) t.fail(`message ${number} is missing`)
    }
    await costsOnlyItself(t, stalled, 'slow_reader', /SIGNALBOX_MAX_UNSENT_BYTES/)
    await reader.end()
  })
}

t.test('a subscriber that reads but never acknowledges is closed', async (t) => {
  const silent = await server.watch('feed', { autoAck: false })
  for (let count = 0; count < 3000; count++) bystander.fire('feed', Buffer.alloc(1000))
  await costsOnlyItself(t, silent, 'slow_reader', /SIGNALBOX_MAX_UNSENT_BYTES/)
})

t.test('a flood does not keep others waiting until it is over', async (t) => {
  const flooder = await server.connect()
  const watcher = await server.watch(['flood/first', 'flood/last', 'between'], { qos: 0 })
  await watcher.sync()
  const packet = Buffer.from([PUBLISH, 3, 0, 1, 0x78])
  flooder.fire('flood/first', '', { qos: 0 })
  flooder.socket.write(Buffer.alloc(packet.length * 400_000, packet))
  flooder.fire('flood/last', '', { qos: 0 })
  await watcher.take('flood/first')
  await bystander.publish('between')
  t.equal((await watcher.takeMany(2))[0].topic, 'between')
})

t.test('connections that stall in a TLS or WebSocket handshake are closed, and others stay', async (t) => {
  const { mqtts, http, https } = server.ports
  const upgrade = 'GET /mqtt HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n'
  const halfHello = Buffer.from([0x16, 3, 1, 2, 0, 1])
  const secure = connectTls({ host: '127.0.0.1', port: https, ca: server.caPem })
  await once(secure, 'secureConnect')
  const plain = (port) => connect(port, '127.0.0.1')
  const stalls = [mqtts, http, https].map((port) => [plain(port), ''])
  stalls.push([plain(mqtts), halfHello], [plain(https), halfHello], [plain(http), upgrade], [secure, upgrade])
  const closings = stalls.map(([socket, bytes]) => {
    socket.write(bytes)
    return new TestClient(socket).closed
  })
  // Once these are in, the earlier connections to the same ports have been accepted too.
  const clients = await Promise.all(Object.values(TRANSPORTS).map((open) => loggedIn(open(server))))
  await server.clock.advance(10 * SECOND)
  await Promise.all(closings)
  for (const client of clients) t.strictSame(await client.subscribe('x'), [1])
  t.match(await server.log.seen(/handshake \(SIGNALBOX_LOGIN_TIMEOUT_SECONDS/), { reason: 'handshake_timeout' })
  await server.clock.advance(10 * SECOND)
  t.match(await server.log.seen(/more of the same/), { reason: 'handshake_timeout', more: stalls.length - 5 })
})
