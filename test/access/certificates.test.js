import { execFileSync, spawnSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import os from 'node:os'
import { join } from 'node:path'
import { connect, createServer } from 'node:tls'
import t from 'tap'
import { CertificateAuthority } from '../../dist/access/certificates/authority.js'
import { describeCertificate, fingerprintOf } from '../../dist/access/certificates/fingerprint.js'
import { ServerCertificate } from '../../dist/access/certificates/server-certificate.js'
import { DAY, MINUTE } from '../../dist/common/clock.js'
import { SetupError } from '../../dist/common/errors.js'
import { Change } from '../../dist/persistence/change.js'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'
import { testRuntime } from '../support/runtime.js'
import { startServerProcess } from '../support/server-process.js'

const needsOpenssl = { skip: programMissing('openssl') }

async function setUp(t) {
  const runtime = await testRuntime(t)
  const authority = new CertificateAuthority(runtime)
  await authority.start()
  const serve = async (options) => {
    const certificate = new ServerCertificate({ runtime, authority, names: [], ...options })
    t.teardown(() => certificate.stop())
    await certificate.start()
    return certificate
  }
  return { runtime, clock: runtime.clock, authority, serve }
}

function fileWith(content) {
  const file = join(scratchFolder(), 'file.pem')
  writeFileSync(file, content)
  return file
}

async function renewalAtNextCheck(certificate, clock) {
  const renewed = new Promise((resolve) => certificate.renewed.listen(resolve))
  await clock.advance(MINUTE)
  await renewed
}

const expiry = (pem) => Date.parse(describeCertificate(pem).expiresAt)

t.test('two nodes that start at once, and a later start, all have the same CA', async (t) => {
  const runtime = await testRuntime(t)
  const [first, second, later] = Array.from({ length: 3 }, () => new CertificateAuthority(runtime))
  await Promise.all([first.start(), second.start()])
  await later.start()
  t.ok(new X509Certificate(first.caPem).ca)
  t.same([second.caPem, later.caPem], [first.caPem, first.caPem])
})

t.test("all certificates pass OpenSSL's strict check, also on a clock that shows 1970", needsOpenssl, async (t) => {
  const { authority, clock, serve } = await setUp(t)
  const server = (await serve({ names: ['192.168.1.20', 'fd00::20', 'box.lan'] })).current.cert
  const device = (await authority.issueDeviceCertificate(`a:${'x'.repeat(126)}`)).certificatePem
  const verifies = (pem, ...args) =>
    spawnSync('openssl', ['verify', '-x509_strict', '-CAfile', fileWith(authority.caPem), ...args, fileWith(pem)])
      .status === 0
  for (const seconds of [10, clock.now() / 1000]) {
    const at = ['-attime', String(seconds)]
    t.ok(verifies(authority.caPem, ...at, '-check_ss_sig'))
    t.ok(verifies(device, ...at, '-purpose', 'sslclient'))
    t.ok(verifies(server, ...at, '-purpose', 'sslserver', '-verify_ip', '192.168.1.20'))
    t.ok(verifies(server, ...at, '-verify_ip', 'fd00::20', '-verify_hostname', 'box.lan'))
    t.notOk(verifies(device, ...at, '-purpose', 'sslserver'), 'a device cannot pose as the server')
  }
})

t.test('a device and the server accept each other, and the server sees the registered fingerprint', async (t) => {
  const { authority, clock, serve } = await setUp(t)
  await clock.jump(Date.now() - clock.now())
  const { certificatePem: cert, privateKeyPem: key } = await authority.issueDeviceCertificate('hubble')
  const ca = authority.caPem
  const server = createServer({ ...(await serve()).current, ca, requestCert: true }).listen(0, '127.0.0.1')
  t.teardown(() => server.close())
  await once(server, 'listening')
  const client = connect({ host: '127.0.0.1', port: server.address().port, ca, cert, key })
  const [[socket]] = await Promise.all([once(server, 'secureConnection'), once(client, 'secureConnect')])
  t.equal(fingerprintOf(socket.getPeerCertificate().raw), describeCertificate(cert).fingerprint)
  client.end()
  socket.end()
})

t.test("the server certificate covers the given names and the host's, each address also as a DNS name", async (t) => {
  const { serve } = await setUp(t)
  const certificate = await serve({ names: ['Box.LAN', '192.168.1.20', 'FD00:0::20', '*.example.test'] })
  const own = ['localhost', '127.0.0.1', '::1', os.hostname()]
  for (const name of [...own, 'box.lan', 'BOX.lan.', '192.168.1.20', '[fd00::20]', 'a.example.test']) {
    t.ok(certificate.covers(name), name)
  }
  for (const name of ['other.lan', '192.168.1.21', '', 'a\0b']) t.notOk(certificate.covers(name))
  const entries = new X509Certificate(certificate.current.cert).subjectAltName.split(', ')
  t.ok(entries.includes('DNS:192.168.1.20') && entries.includes('IP Address:192.168.1.20'))
  t.same(certificate.names.slice(0, 3), ['box.lan', '192.168.1.20', 'fd00::20'])
})

t.test('a restart keeps the server certificate unless the names have changed', async (t) => {
  const { runtime, serve } = await setUp(t)
  const first = await serve({ names: ['old.lan', 'fd00::20'] })
  await runtime.store.settled()
  t.same((await serve({ names: ['old.lan', 'fd00::20'] })).current, first.current)
  const changed = await serve({ names: ['new.lan'] })
  t.same([changed.covers('new.lan'), changed.covers('old.lan')], [true, false])
})

t.test('the server certificate is renewed long before it expires', async (t) => {
  const { clock, serve } = await setUp(t)
  const certificate = await serve()
  const old = certificate.current.cert
  await clock.advance(300 * DAY)
  t.equal(certificate.current.cert, old)
  await clock.jump(101 * DAY)
  await renewalAtNextCheck(certificate, clock)
  t.ok(expiry(old) - clock.now() > 365 * DAY)
  t.ok(expiry(certificate.current.cert) > expiry(old) + 365 * DAY)
})

t.test('nodes that start at once with other names have the same keys, and renewals keep them', async (t) => {
  const { runtime, clock, serve } = await setUp(t)
  const nodes = await Promise.all([serve({ names: ['one.lan'] }), serve({ names: ['two.lan'] })])
  t.notOk(await runtime.store.getJson('tls/server-rsa'), 'a start makes no RSA key')
  await Promise.all(nodes.map((node) => node.prepare()))
  const { key: keys, cert: old } = nodes[0].tlsOptions
  t.equal(keys.length, 2)
  t.same(nodes[1].tlsOptions.key, keys)
  await clock.jump(401 * DAY)
  for (const node of nodes) {
    await node.reload()
    t.same(node.tlsOptions.key, keys)
    for (const [index, cert] of node.tlsOptions.cert.entries()) t.ok(expiry(cert) > expiry(old[index]) + 365 * DAY)
  }
  t.match(
    nodes[1].tlsOptions.cert.map((cert) => new X509Certificate(cert).subjectAltName),
    [/two\.lan/, /two\.lan/],
  )
})

t.test('the key in the record that the first release wrote is kept', async (t) => {
  const { runtime, authority, clock, serve } = await setUp(t)
  const released = await authority.issueServerCertificate(['old.lan'], clock.now() + DAY)
  await runtime.store.commit(new Change().putJson('tls/server', released))
  const { current } = await serve()
  t.not(current.cert, released.cert)
  t.equal(current.key, released.key)
})

t.test('an RSA key that could not be stored is not served, and is tried again', async (t) => {
  const { runtime, clock, serve } = await setUp(t)
  const certificate = await serve()
  runtime.store.commit = () => Promise.reject(new Error('The store is down'))
  await certificate.prepare()
  await runtime.log.seen(/Cannot issue the RSA certificate: The store is down/)
  t.same(certificate.tlsOptions, certificate.current)
  delete runtime.store.commit
  await renewalAtNextCheck(certificate, clock)
  t.equal(certificate.tlsOptions.key[1], (await runtime.store.getJson('tls/server-rsa')).value.key)
})

t.test('a server that first starts in 1970 keeps its CA and renews once it learns the time', async (t) => {
  const runtime = await testRuntime(t)
  const { clock } = runtime
  await clock.jump(-clock.now())
  const authority = new CertificateAuthority(runtime)
  await authority.start()
  const certificate = new ServerCertificate({ runtime, authority, names: [] })
  await certificate.start()
  t.ok(expiry(certificate.current.cert) > Date.UTC(2100, 0))
  await clock.jump(Date.UTC(2040, 0))
  await renewalAtNextCheck(certificate, clock)
  t.equal(new Date(expiry(certificate.current.cert)).getUTCFullYear(), 2042)
  t.ok(expiry(authority.caPem) > Date.UTC(2100, 0))
})

t.test('an address that the host gets later is added', async (t) => {
  const { clock, serve } = await setUp(t)
  const certificate = await serve()
  const { networkInterfaces } = os
  const setInterfaces = (list) => {
    os.networkInterfaces = list
    syncBuiltinESMExports()
  }
  t.teardown(() => setInterfaces(networkInterfaces))
  setInterfaces(() => ({ wlan0: [{ address: '198.51.100.7' }] }))
  await renewalAtNextCheck(certificate, clock)
  t.ok(certificate.covers('198.51.100.7'))
})

t.test('a certificate is recognised however it was pasted', async (t) => {
  const { authority } = await setUp(t)
  const { certificatePem: pem, privateKeyPem } = await authority.issueDeviceCertificate('hubble')
  const expected = {
    fingerprint: new X509Certificate(pem).fingerprint256.replaceAll(':', '').toLowerCase(),
    subject: 'O=Signalbox, CN=hubble',
    expiresAt: '9999-12-31T23:59:59.000Z',
  }
  for (const [how, text] of Object.entries({
    'as issued': pem,
    'from Notepad': `\ufeff${pem.replaceAll('\n', '\r\n')}`,
    'from JSON': JSON.stringify(pem),
    'from C source': pem.replace(/(.+)\n/g, '  "$1\\n" \\\n'),
    'on one line': pem.replaceAll('\n', ' '),
    'in a mail': `Here it is:\n${pem.replace(/^/gm, '> ')}\n-- \nAda`,
    'as a chain': pem + authority.caPem,
    'as a chain with the CA first': authority.caPem + pem,
    'after its key': privateKeyPem + pem,
  })) {
    t.same(describeCertificate(text), expected, how)
  }
})

t.test('what is not a certificate is refused with what it is', async (t) => {
  const { authority } = await setUp(t)
  const { certificatePem: pem, privateKeyPem } = await authority.issueDeviceCertificate('hubble')
  for (const [text, message] of [
    [privateKeyPem, /is a private key/],
    [new X509Certificate(pem).publicKey.export({ type: 'spki', format: 'pem' }), /is a public key/],
    [pem.replaceAll('CERTIFICATE', 'CERTIFICATE REQUEST'), /is a signing request/],
    [pem.slice(0, 200), /cut short/],
    [pem.split('\n').toSpliced(3, 1).join('\n'), /damaged/],
    [pem.repeat(100), /bundle of 100/],
    ['device.pem.crt', /not PEM/],
    ['', /not PEM/],
  ]) {
    t.throws(() => describeCertificate(text), { code: 'invalid_certificate', message })
  }
})

t.test("a fault in the operator's files is one line that names the setting", async (t) => {
  const { authority, clock, serve } = await setUp(t)
  const { cert, key } = await authority.issueServerCertificate(['a.test'], clock.now() + 90 * DAY)
  const other = await authority.issueServerCertificate(['a.test'], clock.now() + 90 * DAY)
  const [certFile, keyFile] = [fileWith(cert), fileWith(key)]
  for (const [files, message] of [
    [{ certFile }, /SIGNALBOX_TLS_KEY is not/],
    [{ keyFile }, /SIGNALBOX_TLS_CERT is not/],
    [{ certFile: `${certFile}.gone`, keyFile }, /SIGNALBOX_TLS_CERT .*no such file/],
    [{ certFile, keyFile: scratchFolder() }, /SIGNALBOX_TLS_KEY .*folder/],
    [{ certFile: keyFile, keyFile: certFile }, /SIGNALBOX_TLS_CERT .*belongs in SIGNALBOX_TLS_KEY/],
    [{ certFile: fileWith(new X509Certificate(cert).raw), keyFile }, /SIGNALBOX_TLS_CERT .*DER/],
    [{ certFile, keyFile: certFile }, /SIGNALBOX_TLS_KEY .*no readable/],
    [{ certFile, keyFile: fileWith(key.replaceAll('PRIVATE', 'ENCRYPTED PRIVATE')) }, /SIGNALBOX_TLS_KEY .*passphrase/],
    [{ certFile, keyFile: fileWith(other.key) }, /SIGNALBOX_TLS_KEY .*is not the key of/],
  ]) {
    const error = await serve(files).catch((error) => error)
    t.ok(error instanceof SetupError && !error.message.includes('\n'))
    t.match(error.message, message)
  }
})

t.test('replaced files are picked up once certificate and key agree again', async (t) => {
  const { runtime, authority, clock, serve } = await setUp(t)
  const old = await authority.issueServerCertificate(['old.test'], clock.now() + DAY)
  const next = await authority.issueServerCertificate(['new.test'], clock.now() + 90 * DAY)
  const [certFile, keyFile] = [fileWith(old.cert), fileWith(old.key)]
  const certificate = await serve({ certFile, keyFile })
  await runtime.log.seen(/SIGNALBOX_TLS_CERT expires at/)

  writeFileSync(certFile, next.cert)
  await clock.advance(MINUTE)
  await runtime.log.seen(/is not the key of.*stays in use/)
  t.same(certificate.current, old)

  writeFileSync(keyFile, next.key)
  await renewalAtNextCheck(certificate, clock)
  t.same(certificate.current, next)
  t.same(certificate.names, ['new.test'])
})

t.test('SIGHUP reads the files again, and ends nothing when they are bad, gone or not set', async (t) => {
  const { authority } = await setUp(t)
  const issue = (name) => authority.issueServerCertificate([name], Date.now() + 90 * DAY)
  const [old, next] = [await issue('old.test'), await issue('new.test')]
  const [tlsCert, tlsKey] = [fileWith(old.cert), fileWith(old.key)]
  const [server, builtIn] = await Promise.all([
    startServerProcess(t, { settings: { tlsCert, tlsKey } }),
    startServerProcess(t),
  ])
  const clients = [await server.connect(), await builtIn.connect()]
  const hangUp = async ({ child, log }, line) => {
    log.lines.length = 0
    child.kill('SIGHUP')
    await log.seen(line)
  }
  const serves = async (servername) => {
    const socket = connect({ host: '127.0.0.1', port: server.ports.https, ca: authority.caPem, servername })
    await t.resolves(once(socket, 'secureConnect'), `serves ${servername}`)
    socket.destroy()
  }
  await hangUp(builtIn, /certificate is unchanged/)
  writeFileSync(tlsCert, 'half written')
  for (let count = 0; count < 2; count++) await hangUp(server, /holds no readable PEM certificate.*stays in use/)
  rmSync(tlsCert)
  await hangUp(server, /no such file.*stays in use/)
  await serves('old.test')
  writeFileSync(tlsCert, next.cert)
  writeFileSync(tlsKey, next.key)
  await hangUp(server, /has a new certificate/)
  await serves('new.test')
  for (const client of clients) await t.resolves(client.sync())
})

t.test('a certificate with only a common name is known by it', needsOpenssl, async (t) => {
  const { serve } = await setUp(t)
  const cwd = scratchFolder()
  execFileSync('openssl', 'req -x509 -newkey ed25519 -nodes -subj /O=Home/CN=hub.lan -keyout k -out c'.split(' '), {
    cwd,
    stdio: 'ignore',
  })
  t.same((await serve({ certFile: join(cwd, 'c'), keyFile: join(cwd, 'k') })).names, ['hub.lan'])
})

t.test('an RSA certificate from OpenSSL is served, also when saved on Windows', needsOpenssl, async (t) => {
  const { serve } = await setUp(t)
  const cwd = scratchFolder()
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=a -addext subjectAltName=DNS:*.a.test -keyout k -out c'
  execFileSync('openssl', request.split(' '), { cwd, stdio: 'ignore' })
  const saved = (name) => `\ufeff${readFileSync(join(cwd, name), 'utf8').replaceAll('\n', '\r\n')}`
  const certFile = fileWith(Buffer.from(saved('c'), 'utf16le'))
  const certificate = await serve({ certFile, keyFile: fileWith(saved('k')) })
  t.same([certificate.covers('mqtt.a.test'), certificate.covers('localhost')], [true, false])
})
