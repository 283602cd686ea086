import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { connect as connectTls } from 'node:tls'
import mqtt from 'mqtt'
import t from 'tap'
import { WebSocket } from 'ws'
import { TestClient } from '../support/client.js'
import { ADMIN, startTestServer } from '../support/server.js'

const server = await startTestServer(t)
const { token } = await server.addDevice('pi')
const tls = (options) => connectTls({ host: '127.0.0.1', port: server.ports.mqtts, ca: server.caPem, ...options })

t.test('MQTT 3.1 and 3.1.1 work on mqtt, mqtts, ws and wss', async (t) => {
  for (const [scheme, port] of Object.entries({ mqtt: 'mqtt', mqtts: 'mqtts', ws: 'http', wss: 'https' })) {
    for (const version of [{ protocolId: 'MQIsdp', protocolVersion: 3 }, { protocolVersion: 4 }]) {
      const login = { username: 'pi', password: token, clientId: 'a-client-id-of-more-than-23-characters' }
      const url = `${scheme}://127.0.0.1:${server.ports[port]}/mqtt`
      const client = await mqtt.connectAsync(url, { ...login, ...version, ca: server.caPem })
      await client.subscribeAsync('default/devices/pi/x')
      client.publish('default/devices/pi/x', scheme.repeat(50_000), { qos: 2 })
      t.equal(String((await once(client, 'message'))[1]), scheme.repeat(50_000), url)
      await client.endAsync()
    }
  }
})

t.test('a WebSocket at any path is MQTT if it offers the subprotocol, except at that of Socket.IO', async (t) => {
  const url = `ws://127.0.0.1:${server.ports.http}`
  for (const path of ['', '/ws', '/devices/pi?a=b']) {
    await t.resolves((await mqtt.connectAsync(url + path, { username: 'pi', password: token }, false)).endAsync(), path)
  }
  for (const offer of [[], ['chat', 'not-mqtt']]) t.match((await once(new WebSocket(url, offer), 'error'))[0], /404/)
  const [bare, io] = [
    new WebSocket(`${url}/mqtt`),
    new WebSocket(`${url}/socket.io/?EIO=4&transport=websocket`, 'mqtt'),
  ]
  const [, [greeting]] = await Promise.all([once(bare, 'open'), once(io, 'message')])
  t.match(String(greeting), /^0\{"sid"/)
  for (const socket of [bare, io]) socket.terminate()
})

t.test('only a client that cannot use ECDSA gets RSA, from its first try, and a restart keeps both keys', async (t) => {
  const fresh = await startTestServer(t, { now: Date.now() })
  const onlyRsa = { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256', ecdhCurve: 'P-256' }
  const keyShown = async (scheme, options) => {
    const socket = tls({ port: fresh.ports[scheme], ca: fresh.caPem, ...options })
    await once(socket, 'secureConnect')
    const { publicKey } = new X509Certificate(socket.getPeerCertificate().raw)
    socket.destroy()
    return publicKey.export({ format: 'jwk' })
  }
  const [rsa, ec] = [await keyShown('mqtts', onlyRsa), await keyShown('mqtts')]
  t.same([rsa.kty, ec.kty], ['RSA', 'EC'])
  await fresh.restart({ settings: { tlsNames: ['moved.lan'] } })
  for (const scheme of ['https', 'mqtts']) {
    const servername = 'moved.lan'
    t.same(await keyShown(scheme, { ...onlyRsa, servername }), rsa)
    t.same(await keyShown(scheme, { sigalgs: 'rsa_pss_rsae_sha256', servername }), rsa)
    t.same(await keyShown(scheme, { maxVersion: 'TLSv1.2', servername }), ec)
    t.same(await keyShown(scheme, { servername }), ec)
  }
  await t.rejects(keyShown('mqtts', { ...onlyRsa, ciphers: 'AES128-GCM-SHA256' }), /handshake failure/)
  const client = new TestClient(tls(onlyRsa))
  t.equal((await client.logIn({ clientId: 'pi', username: 'pi', password: token })).returnCode, 0)
  await client.end()
})

t.test("a browser may put a user's token in the URL", async (t) => {
  const url = `ws://127.0.0.1:${server.ports.http}/mqtt?token=`
  await (await mqtt.connectAsync(url + ADMIN.token)).endAsync()
  await t.rejects(mqtt.connectAsync(`${url}a-wrong-token`), { code: 4 })
  t.notMatch(JSON.stringify(server.log.lines), /a-wrong-token|test-admin-token/)
})

t.test('a certificate logs in once it is registered, until it is replaced', async (t) => {
  const elsewhere = await startTestServer(t)
  await elsewhere.addDevice('pi')
  const { certificatePem, privateKeyPem } = await elsewhere.ok('POST', '/devices/pi/certificate')
  const logIn = async () => {
    const client = new TestClient(tls({ cert: certificatePem, key: privateKeyPem, ALPNProtocols: ['x-amzn-mqtt-ca'] }))
    await client.logIn({ clientId: 'pi', username: '?SDK=Python&Version=1.4.9' })
    return client
  }
  t.equal((await logIn()).connack.returnCode, 4)
  await server.log.seen(/certificate \w+ is not registered/)
  await server.ok('POST', '/devices/pi/certificate', { certificatePem })
  const client = await logIn()
  t.strictSame([client.connack.returnCode, client.socket.alpnProtocol], [0, 'x-amzn-mqtt-ca'])
  await server.ok('POST', '/devices/pi/certificate', {})
  await client.closed
  t.equal((await logIn()).connack.returnCode, 4)
})

t.test('plain text on a TLS port, and a name that the certificate lacks, are logged with the fix', async (t) => {
  await t.rejects(TestClient.open(server.ports.mqtts).logIn({ clientId: 'plain-text-client' }))
  t.match(await server.log.seen(/plain text to the mqtts port/), { level: 'warn' })
  await once(tls({ servername: 'broker.lan' }), 'error')
  t.match(await server.log.seen(/It dialled "broker.lan"/), { msg: /SIGNALBOX_TLS_NAMES/ })
})

t.test('the HTTPS port serves MQTT to a client that asks for it by ALPN, and HTTP to any other', async (t) => {
  const dial = (ALPNProtocols, more) => tls({ port: server.ports.https, ALPNProtocols, ...more })
  await server.addDevice('meter')
  const { certificatePem: cert, privateKeyPem: key } = await server.ok('POST', '/devices/meter/certificate', {})
  const [byToken, byCertificate] = [dial(['mqtt']), dial(['x-amzn-mqtt-ca'], { cert, key })].map(
    (socket) => new TestClient(socket),
  )
  t.equal((await byToken.logIn({ clientId: 'pi', username: 'pi', password: token })).returnCode, 0)
  t.equal((await byCertificate.logIn({ clientId: 'meter' })).returnCode, 0)
  // Longer than any wait for a handshake or a login.
  await server.clock.advance(120_000)
  t.strictSame(await byCertificate.subscribe('default/devices/meter/x'), [1])
  t.match(await server.ok('GET', '/clients/meter'), { transport: 'mqtts', address: '127.0.0.1' })
  for (const offer of [undefined, ['h2', 'http/1.1'], ['x-amzn-http-ca'], ['mqtt', 'http/1.1']]) {
    const socket = dial(offer)
    socket.write('GET /health HTTP/1.1\r\nHost: x\r\n\r\n')
    t.match(String((await once(socket, 'data'))[0]), /^HTTP\/1.1 200/)
    socket.destroy()
  }
})

t.test('a start that gives no names for the certificate keeps the last ones', async (t) => {
  const hub = await startTestServer(t, { settings: { tlsNames: ['hub.lan'] } })
  const dial = async () => {
    const socket = tls({ port: hub.ports.mqtts, ca: hub.caPem, servername: 'hub.lan' })
    await once(socket, 'secureConnect').finally(() => socket.destroy())
  }
  await hub.restart({ settings: { tlsNames: undefined } })
  await t.resolves(dial())
  await hub.restart({ settings: { tlsNames: ['localhost'] } })
  await t.rejects(dial(), { code: 'ERR_TLS_CERT_ALTNAME_INVALID' })
})
