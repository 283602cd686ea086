import { execFile } from 'node:child_process'
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from 'node:tls'
import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { readServerFile } from '../../dist/server/server-file.js'
import { needs } from '../backup/support.js'
import { startPair } from '../cluster/support.js'
import { TestClient } from '../support/client.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const ONLY_RSA = { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256' }

/** The keys that a server shows, and whether a client with that CA takes its certificates. */
async function shown({ ports }, ca) {
  const look = async (port, options) => {
    const socket = connect({ host: '127.0.0.1', port, ca, rejectUnauthorized: false, ...options })
    await once(socket, 'secureConnect')
    const key = socket.getPeerX509Certificate().publicKey.export({ type: 'spki', format: 'der' })
    socket.destroy()
    return [hash('sha256', key, 'base64'), socket.authorized]
  }
  const [[ec, isTrusted], [rsa, isRsaTrusted]] = [await look(ports.mqtts), await look(ports.https, ONLY_RSA)]
  return { pins: { ec, rsa }, trusted: [isTrusted, isRsaTrusted] }
}

t.test('the keys are replaced for good, and the CA only if asked', async (t) => {
  const server = await startTestServer(t, { now: Date.now() })
  const { caPem } = server
  await server.addDevice('pump')
  const { certificatePem: cert, privateKeyPem: key } = await server.ok('POST', '/devices/pump/certificate', {})
  const logIn = async (ca) => {
    const client = new TestClient(connect({ host: '127.0.0.1', port: server.ports.mqtts, cert, key, ca }))
    t.equal((await client.logIn({ clientId: 'pump' })).returnCode, 0)
    return client
  }
  const pump = await logIn(caPem)
  const before = await shown(server, caPem)

  const { pins } = await server.ok('POST', '/server-key', {})
  t.same([pins.ec === before.pins.ec, pins.rsa === before.pins.rsa], [false, false])
  t.same(await shown(server, caPem), { pins, trusted: [true, true] })

  const next = await server.ok('POST', '/server-key', { newCa: true })
  await pump.sync()
  t.same(await shown(server, caPem), { pins: next.pins, trusted: [false, false] })
  t.equal(await server.ok('GET', '/ca.pem'), next.caPem)
  t.equal(readServerFile(server.settings.dataDir).caPem, next.caPem)
  await (await logIn(next.caPem)).end()
  t.equal((await server.ok('GET', '/audit?action=server-key.replace')).length, 2)
  await server.restart({ downFor: 500 * DAY })
  t.same(await shown(server, next.caPem), { pins: next.pins, trusted: [true, true] })
})

t.test('every node shows the new keys by the time of the reply', needs('Redis'), async (t) => {
  const { a, b } = await startPair(t)
  await shown(b, b.caPem)
  const { pins, caPem } = await a.ok('POST', '/server-key', { newCa: true })
  for (const node of [b, a]) t.same(await shown(node, caPem), { pins, trusted: [true, true] })
  t.equal(await b.ok('GET', '/ca.pem'), caPem)
})

t.test('the command asks first, and refuses for a certificate that is not its to replace', async (t) => {
  const server = await startTestServer(t)
  const run = (answer) =>
    new Promise((resolve) => {
      const args = [MAIN, 'server-key', 'replace', '--data-dir', server.settings.dataDir]
      execFile(process.execPath, args, (_, stdout, stderr) => resolve(stdout + stderr)).stdin.end(answer)
    })
  const before = await shown(server)
  t.match(await run(''), /cannot connect again.*\nsignalbox: Nothing was changed/)
  t.same(await shown(server), before)
  const said = await run('y\n')
  t.match(said, `P-256  ${(await shown(server)).pins.ec}`)

  await server.addDevice('any')
  const issued = await server.ok('POST', '/devices/any/certificate', {})
  const tlsCert = join(scratchFolder(), 'own.pem')
  writeFileSync(tlsCert, issued.certificatePem + issued.privateKeyPem)
  await server.restart({ settings: { tlsCert, tlsKey: tlsCert } })
  t.match(await server.request('POST', '/server-key', {}), { status: 409, body: { error: { message: /TLS_CERT/ } } })
})
