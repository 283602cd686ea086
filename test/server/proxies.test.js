import { subscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { connect } from 'node:net'
import { connect as connectTls } from 'node:tls'
import { io } from 'socket.io-client'
import t from 'tap'
import { createWebSocketStream, WebSocket } from 'ws'
import { MINUTE } from '../../dist/common/clock.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { closeBrowserAfter, IN_BROWSER, visit } from '../console/browser.js'
import { TestClient } from '../support/client.js'
import { NEEDS_HAPROXY, NEEDS_NGINX, startHaproxy, startNginx } from '../support/proxies.js'
import { ADMIN, startTestServer } from '../support/server.js'

// Proxies connect from 127.0.0.1, and clients from other loopback addresses.
const host = '127.0.0.1'
const CLIENT = '127.0.0.7'
const CLAIM = { 'x-forwarded-for': '203.0.113.9', 'x-forwarded-proto': 'https' }
const V1 = 'PROXY TCP4 203.0.113.9 192.0.2.1 50000 1883\r\n'

// What a route is told of the last request's scheme.
let protocol
subscribe('fastify.initialization', ({ fastify }) =>
  fastify.addHook('onRequest', async (request) => {
    if (request.method === 'POST') protocol = request.protocol
  }),
)

const settings = { trustedProxies: '127.0.0.1, 10.0.0.0/8,fd00::/8', loginAttempts: 1000 }
const server = await startTestServer(t, { settings, now: Date.now() })
const presence = await server.watch('$aws/events/presence/connected/+')
const device = await server.addDevice('pi')
const { certificatePem: cert, privateKeyPem: key } = await server.ok('POST', '/devices/pi/certificate')
closeBrowserAfter(t)

function v2(command, family, hex = '') {
  const body = Buffer.from(hex, 'hex')
  return Buffer.concat([Buffer.from('\r\n\r\n\0\r\nQUIT\n'), Buffer.from([command, family, 0, body.length]), body])
}

async function presenceAddress(stream, login = { username: device.id, password: device.token }) {
  const client = new TestClient(stream)
  await client.logIn({ clientId: 'pi', ...login })
  const { json } = await presence.take('$aws/events/presence/connected/pi')
  await client.drop()
  return json.ipAddress
}

function overTls(socket) {
  return presenceAddress(connectTls({ socket, host, ca: server.caPem, cert, key }), {})
}

function overWebSocket(url, options) {
  const socket = new WebSocket(url.replace(/^http/, 'ws'), 'mqtt', { rejectUnauthorized: false, ...options })
  return presenceAddress(createWebSocketStream(socket))
}

async function post(url, body, options) {
  const request = (url.startsWith('https') ? https : http).request(url, {
    method: 'POST',
    rejectUnauthorized: false,
    ...options,
  })
  const [response] = await once(request.end(JSON.stringify(body)), 'response')
  await once(response.resume(), 'end')
  return response.statusCode
}

async function lastAudited() {
  return (await server.ok('GET', '/audit?limit=1'))[0].details.address
}

let added = 0
async function overHttp(url, { headers, ...options }) {
  const all = { authorization: `Bearer ${ADMIN.token}`, ...headers }
  await post(`${url}/devices`, { id: `added-${added++}` }, { headers: all, ...options })
  return lastAudited()
}

async function overSocketIo(url, transport, localAddress) {
  const { origin, pathname } = new URL(`${url}/socket.io`)
  const agent = new (url.startsWith('https') ? https : http).Agent({ localAddress, rejectUnauthorized: false })
  const options = { path: pathname, transports: [transport], agent, rejectUnauthorized: false, extraHeaders: CLAIM }
  // The audit log passes over a refusal that repeats a recent one.
  await server.clock.advance(MINUTE)
  const socket = io(origin, { ...options, auth: { token: 'wrong' }, reconnection: false, forceNew: true })
  await new Promise((resolve) => socket.on('connect_error', resolve))
  socket.close()
  await presence.sync()
  return (await server.ok('GET', '/audit?action=socket.login&limit=1'))[0].details.address
}

function sending(bytes, scheme = 'mqtt', localAddress = host) {
  const socket = connect({ host, port: server.ports[scheme], localAddress, noDelay: true })
  socket.write(bytes)
  return socket
}

t.test('the setting takes addresses and ranges, and names what else it was given', async (t) => {
  t.same(resolveSettings({ trustedProxies: '"[::1]"; 10.0.0.0/8 ' }).trustedProxies, ['::1', '10.0.0.0/8'])
  for (const trustedProxies of ['nginx', '10.0.0.0/33', '10.0.0.1/', '10.0.0.1:80', '::/129', 'true']) {
    t.throws(() => resolveSettings({ trustedProxies }), /addresses and CIDR ranges/, trustedProxies)
  }
})

t.test('the client is the last forwarded address that is not trusted, for each request of a connection', async (t) => {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
  t.teardown(() => agent.destroy())
  for (const [header, address] of [
    ['203.0.113.9', '203.0.113.9'],
    [undefined, host],
    ['198.51.100.1, 203.0.113.9, 10.1.2.3,fd00::1', '203.0.113.9'],
    [['198.51.100.1', '203.0.113.9:4711'], '203.0.113.9'],
    ['[2001:DB8:0::1]:4711', '2001:db8::1'],
    ['::ffff:203.0.113.9', '203.0.113.9'],
    ['10.0.0.2, 10.0.0.3', '10.0.0.2'],
    ['203.0.113.9, unknown', host],
    ['', host],
  ]) {
    const headers = header === undefined ? {} : { 'x-forwarded-for': header }
    t.equal(await overHttp(server.url, { headers, agent }), address, String(header))
  }
})

t.test('a header from an untrusted address changes nothing', async (t) => {
  const options = { headers: CLAIM, localAddress: '127.0.0.8' }
  t.equal(await overHttp(server.url, options), '127.0.0.8')
  t.equal(protocol, 'http')
  t.equal(await overWebSocket(server.url, options), '127.0.0.8')
  t.equal(await overSocketIo(server.url, 'polling', '127.0.0.8'), '127.0.0.8')
  await t.rejects(presenceAddress(sending(V1, 'mqtt', '127.0.0.8')), /closed/)
  t.match(await server.log.seen(/first packet is not CONNECT/), { address: '127.0.0.8' })
  await new TestClient(sending(V1, 'mqtts', '127.0.0.8')).closed
  t.match(await server.log.seen(/plain text to the mqtts port/), { address: '127.0.0.8' })
})

t.test('a PROXY header is optional, and may come in pieces', async (t) => {
  const ipv6 = `20010db8${'0'.repeat(23)}1`
  for (const [header, address] of [
    ['', host],
    [V1, '203.0.113.9'],
    ['PROXY TCP6 2001:DB8:0::1 ::1 50000 1883\r\n', '2001:db8::1'],
    ['PROXY UNKNOWN\r\n', host],
    [v2(0x21, 0x11, 'cb007109c0000201c350075b' + '04000100'), '203.0.113.9'],
    [v2(0x21, 0x21, `${ipv6}${ipv6}c350075b`), '2001:db8::1'],
    [v2(0x20, 0), host],
  ]) {
    const socket = sending('')
    for (const byte of Buffer.from(header)) {
      socket.write(Buffer.from([byte]))
      await new Promise(setImmediate)
    }
    t.equal(await presenceAddress(socket), address)
    const secure = sending('', 'mqtts')
    await new Promise((resolve) => secure.write(header, resolve))
    t.equal(await overTls(secure), address)
  }
})

t.test('a malformed or unfinished PROXY header closes the connection, and a health check is not logged', async (t) => {
  await server.clock.advance(MINUTE)
  server.log.lines.length = 0
  for (const scheme of ['mqtt', 'mqtts']) await once(sending(v2(0x20, 0), scheme).end().resume(), 'close')
  const stalled = new TestClient(sending('PROXY TCP4'))
  for (const bad of ['PROXY TCP4 a b 1 2\r\n', `PROXY ${'x'.repeat(200)}`, v2(0x31, 0x11), v2(0x21, 0x11, 'cb00')]) {
    await new TestClient(sending(bad)).closed
  }
  const causes = server.log.lines.map(({ msg }) => msg.split('PROXY header: ')[1])
  t.match(causes, [/two addresses/, /no line end/, /version or command/, /too short/])
  t.equal(causes.length, 4)
  await server.clock.advance(MINUTE)
  await stalled.closed
  await server.log.seen(/did not finish its handshake/)
})

t.test('clients behind one proxy do not share their failed logins', async (t) => {
  const strict = await startTestServer(t, { settings: { ...settings, loginAttempts: 1 } })
  const logIn = (address, password) =>
    post(`${strict.url}/auth/login`, { name: 'admin', password }, { headers: { 'x-forwarded-for': address } })
  t.equal(await logIn('203.0.113.1', 'a wrong one'), 401)
  t.equal(await logIn('203.0.113.2', ADMIN.token), 200, 'another client does not wait, though the clock stands still')
  const slowed = logIn('203.0.113.1', ADMIN.token)
  t.match(await strict.log.seen(/Slowing logins/), { address: '203.0.113.1' })
  await strict.clock.advance(MINUTE)
  t.equal(await slowed, 200)
})

for (const option of ['send-proxy', 'send-proxy-v2']) {
  t.test(
    `behind HAProxy with ${option}, tokens and certificates log in from their own address`,
    NEEDS_HAPROXY,
    async (t) => {
      const ports = await startHaproxy(t, server, option)
      const dial = (scheme) => connect({ host, port: ports[scheme], localAddress: CLIENT })
      t.equal(await presenceAddress(dial('mqtt')), CLIENT)
      t.equal(await overTls(dial('mqtts')), CLIENT)
      await server.clock.advance(MINUTE)
      server.log.lines.length = 0
      await t.rejects(new TestClient(dial('mqtts')).logIn({ clientId: 'plain-text-client' }))
      t.match(await server.log.seen(/plain text to the mqtts port/), { address: CLIENT })
    },
  )
}

t.test('behind nginx, under a sub-path', NEEDS_NGINX, async (t) => {
  const url = await startNginx(t, server)
  const options = { headers: CLAIM, localAddress: CLIENT }
  t.equal(await overHttp(url, options), CLIENT)
  t.equal(protocol, 'https')
  for (const path of ['/', '/mqtt']) t.equal(await overWebSocket(url + path, options), CLIENT)
  t.equal(await overSocketIo(url, 'websocket', '127.0.0.9'), '127.0.0.9')
  t.equal(await overSocketIo(url, 'polling', CLIENT), CLIENT)

  t.test('the console and /docs work', IN_BROWSER, (t) =>
    visit(t, { url }, { otherOrigins: [new URL(url).origin], ignoreHTTPSErrors: true }, async (visitor) => {
      const { page } = visitor
      page.on('response', (reply) => reply.status() >= 400 && visitor.faults.push(`${reply.status()} ${reply.url()}`))
      await visitor.go('devices')
      await visitor.sees('added-0')
      await server.addDevice('newcomer')
      await server.clock.advance(1000)
      await visitor.sees('newcomer')
      await visitor.go('topics')
      await visitor.sees('$SYS', page.getByRole('tree'))

      await page.goto(`${url}/docs#/Server/get_health`)
      await visitor.click('Try it out')
      const [reply] = await Promise.all([page.waitForResponse(/\/health$/), visitor.click('Execute')])
      t.same([reply.url(), reply.status()], [`${url}/health`, 200])
    }),
  )
})
