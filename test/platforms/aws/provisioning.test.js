// biome-ignore-all lint/suspicious/noTemplateCurlyInString: a template's parameters are written that way
import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect as connectTls } from 'node:tls'
import { iotidentity } from 'aws-iot-device-sdk-v2'
import t from 'tap'
import { backUp, newPlace, restoreInto } from '../../backup/support.js'
import { allFrom, startPair } from '../../cluster/support.js'
import { connectV2 } from '../../support/aws-sdks.js'
import { TestClient } from '../../support/client.js'
import { scratchFolder } from '../../support/folders.js'
import { programMissing } from '../../support/programs.js'
import { redisMissing } from '../../support/redis.js'
import { startTestServer } from '../../support/server.js'
import { signalbox } from './support.js'

const CREATE = '$aws/certificates/create/json'
const FROM_CSR = '$aws/certificates/create-from-csr/json'
const RATE = 30

const folder = scratchFolder()
const plugin = join(folder, 'watcher.mjs')
globalThis.seenByPlugin = []
writeFileSync(
  plugin,
  `export default function ({ aedes }) {
    const see = (packet) => { globalThis.seenByPlugin.push(String(packet.payload)); return packet }
    aedes.on('publish', see).on('ack', see)
    aedes.authorizeForward = (_client, packet) => see(packet)
  }`,
)
const server = await startTestServer(t, { settings: { claimRate: RATE, plugins: plugin, anonymousRole: 'viewer' } })

let templates = 0
function addTemplate(fields, on = server) {
  return on.ok('POST', '/provisioning-templates', { name: `t${++templates}`, deviceId: '${Serial}', ...fields })
}

async function logIn({ certificatePem, privateKeyPem, privateKey }, { on = server, ...options } = {}) {
  const tls = { host: '127.0.0.1', port: on.ports.mqtts, ca: on.caPem }
  const socket = connectTls({ ...tls, cert: certificatePem, key: privateKeyPem ?? privateKey })
  t.teardown(() => socket.destroy())
  const client = new TestClient(socket, { protocolVersion: 5 })
  const { reasonCode } = await client.logIn({ clientId: 'unit', ...options })
  return Object.assign(client, { reasonCode })
}

/** A connection with a template's claim. A rejection is given as its document. */
async function claimant(template, options) {
  const client = await logIn(template.claim, options)
  const ask = async (topic, body) => {
    client.fire(topic, body)
    return (await client.take(`${topic}/+`)).json
  }
  const provision = ({ certificateOwnershipToken }, parameters) =>
    ask(`$aws/provisioning-templates/${template.name}/provision/json`, { certificateOwnershipToken, parameters })
  const enrol = async (parameters) => {
    const made = await ask(CREATE)
    return { ...made, ...(await provision(made, parameters)) }
  }
  return Object.assign(client, { ask, provision, enrol })
}

for (const version of [5, 4])
  t.test(`IotIdentityClientv2 enrols a unit at protocol level ${version}, which then logs in as itself`, async (t) => {
    const device = { dialect: 'AWS', groups: ['${Site}'], topics: { publish: ['readings/${deviceId}/#'] } }
    const { name: templateName, claim } = await addTemplate({ deviceId: 'sensor-${SerialNumber}', device })
    const id = `sensor-${version}`
    const { client } = await connectV2(t, server, { id, ...claim }, iotidentity.IotIdentityClientv2, version)
    const made = await client.createKeysAndCertificate({})
    t.equal((await logIn(made)).reasonCode, 0x86, 'not before it is provisioned')
    const { certificateOwnershipToken } = made
    const register = (parameters) => client.registerThing({ templateName, certificateOwnershipToken, parameters })
    t.match(await register({}).catch((error) => error.modeledError), {
      statusCode: 400,
      errorCode: 'InvalidParameters',
    })
    const parameters = { SerialNumber: `${version}\n`, Site: 'São Paulo', deviceId: 'other' }
    t.strictSame(await register(parameters), { deviceConfiguration: {}, thingName: id })

    const unit = await logIn(made, { clientId: id })
    t.equal((await unit.publish(`readings/${id}/a`, '1')).reasonCode, 0)
    t.match(await server.ok('GET', `/devices/${id}`), {
      ...{ dialect: 'aws', groups: ['São Paulo'], online: true },
      certificate: { fingerprint: made.certificateId },
    })
    t.match(await server.ok('GET', `/audit?target=${id}`), [{ action: 'device.provision', outcome: 'ok' }])
  })

t.test(
  'a signing request gets a certificate for its key, but not its name',
  { skip: programMissing('openssl') },
  async (t) => {
    const keyFile = join(folder, 'key.pem')
    const request = (...key) =>
      execFileSync('openssl', ['req', '-new', '-nodes', '-subj', '/CN=admin', '-keyout', keyFile, '-newkey', ...key], {
        stdio: 'pipe',
      }).toString()
    const template = await addTemplate()
    const client = await claimant(template)
    const ask = (certificateSigningRequest) => client.ask(FROM_CSR, { certificateSigningRequest })
    t.match(await ask(request('rsa:1024')), { errorCode: 'InvalidCSR', errorMessage: /2048/ })
    const pem = request('ec', '-pkeyopt', 'ec_paramgen_curve:P-256')
    const damaged = Buffer.from(pem.split('-----')[2], 'base64')
    damaged[damaged.length - 1] ^= 1
    for (const bad of [
      '',
      template.claim.certificatePem,
      pem.replace(pem.split('-----')[2], damaged.toString('base64')),
    ])
      t.match(await ask(bad), { statusCode: 400, errorCode: 'InvalidCSR' })
    for (const bad of ['{', '[]', '{}']) t.match(await client.ask(FROM_CSR, bad), { errorCode: 'InvalidPayload' })

    const { client: sdk } = await connectV2(
      t,
      server,
      { id: 'csr', ...template.claim },
      iotidentity.IotIdentityClientv2,
      5,
    )
    const made = await sdk.createCertificateFromCsr({ certificateSigningRequest: pem })
    t.notMatch(new X509Certificate(made.certificatePem).subject, /admin/)
    await client.provision(made, { Serial: 'from-csr' })
    t.equal((await logIn({ ...made, privateKey: readFileSync(keyFile) }, { clientId: 'from-csr' })).reasonCode, 0)
  },
)

t.test('a key and its token reach only the connection that asked', async (t) => {
  const template = await addTemplate()
  const admin = await server.watch('$aws/#', { clientId: 'watcher', clean: false })
  const publish = { topic: 'fired', payload: 1 }
  await server.ok('POST', '/reactions', { name: 'r', when: { topic: '$aws/certificates/#' }, publish })
  await admin.subscribe('fired')
  const [asker, other] = [await claimant(template), await claimant(template)]
  for (const each of [asker, other]) t.strictSame(await each.subscribe(`${CREATE}/accepted`), [1])
  const made = await asker.enrol({ Serial: 'private' })
  t.equal(made.thingName, 'private')
  for (const each of [other, admin]) await each.sync()
  t.strictSame(
    admin.received.filter(({ topic }) => !topic.startsWith('$aws/events/presence/') && !topic.endsWith('/watcher')),
    [],
  )

  await admin.publish(`${CREATE}/accepted`, 'forged')
  await other.sync()
  t.strictSame(other.received, [])
  await admin.publish(CREATE, '')
  t.match((await admin.take(`${CREATE}/rejected`)).json, { statusCode: 403 })
  t.ok(globalThis.seenByPlugin.includes('forged'))
  const recorded = JSON.stringify([globalThis.seenByPlugin, server.log.lines, await server.ok('GET', '/audit')])
  t.notMatch(recorded, 'PRIVATE KEY')
  t.notOk(recorded.includes(made.certificateOwnershipToken))
  await admin.end()
})

t.test('a claim opens no other topic, and leaves nothing behind', async (t) => {
  const [template, other] = [await addTemplate(), await addTemplate()]
  const watcher = await server.watch(['#', '$aws/certificates/#'])
  const lasting = {
    clean: false,
    properties: { sessionExpiryInterval: 3600 },
    will: { topic: CREATE, payload: 'w', retain: true },
  }
  const client = await claimant(template, lasting)
  t.equal(client.connack.properties.sessionExpiryInterval, 0)
  const othersTopic = `$aws/provisioning-templates/${other.name}/provision/json`
  const filters = [
    '#',
    '$aws/#',
    CREATE,
    `${othersTopic}/accepted`,
    `$share/g/${CREATE}/accepted`,
    '$aws/things/unit/shadow/#',
  ]
  t.strictSame(
    await client.subscribe(filters),
    filters.map(() => 0x87),
  )
  for (const topic of ['a', othersTopic, `${CREATE}/accepted`, '$aws/things/unit/shadow/update'])
    t.equal((await client.publish(topic, '{}')).reasonCode, 0x87, topic)
  await client.publish(CREATE, 'kept?', { retain: true, qos: 2 })
  client.fire(CREATE, Buffer.alloc(70_000))
  t.equal((await client.next('disconnect')).reasonCode, 0x95)
  t.equal((await claimant(template, lasting)).connack.sessionPresent, false)
  await watcher.sync()
  t.strictSame([watcher.received, (await server.ok('GET', '/retainedMessage')).retainedTopics], [[], []])
  const { certificatePem } = template.claim
  t.match(await server.request('POST', '/devices/private/certificate', { certificatePem }), { status: 409 })
  t.match(await server.request('POST', '/devices/import', [{ id: 'a', certificatePem }]), { status: 409 })
})

t.test("a claim takes nobody's client id, session or name", async (t) => {
  const template = await addTemplate()
  const working = await server.addDevice('working')
  await (await server.connect({ as: working })).end()
  t.equal((await claimant(template, { clientId: 'working' })).reasonCode, 0x85)
  const backend = await server.connect({ clientId: 'backend' })
  const anonymous = await server.connect({ as: {}, clientId: 'nameless' })
  const client = await claimant(template, { clientId: 'backend' })
  for (const clientId of ['backend', 'nameless', 'later']) await claimant(template, { clientId })
  await server.connect({ clientId: 'later' })
  for (const each of [backend, anonymous, client]) await each.sync()

  await server.addDevice('certified')
  await server.ok('POST', '/devices/certified/certificate', {})
  const made = await client.ask(CREATE)
  for (const Serial of ['working', 'certified', 'admin', 'backend', 'watcher'])
    t.match(await client.provision(made, { Serial }), { statusCode: 403, errorMessage: /in use/ }, Serial)
  t.equal((await logIn(made)).reasonCode, 0x86)
})

t.test('a unit may try again until it has connected, and may fill a record that waits for it', async (t) => {
  const template = await addTemplate({ device: { groups: ['${Site}'] } })
  const client = await claimant(template)
  await server.addDevice({ id: 'listed', name: 'Hall', groups: ['old'] })
  const parameters = { Serial: 'listed', Site: 'new' }
  const [lost, second] = [await client.enrol(parameters), await client.enrol(parameters)]
  t.match(await client.enrol({ ...parameters, Site: 'more' }), { statusCode: 403 })
  t.match(await (await claimant(await addTemplate())).enrol(parameters), { statusCode: 403 })
  t.match(await client.provision(second, { Serial: 'twin', Site: 'new' }), { statusCode: 409 })
  t.strictSame([(await logIn(lost)).reasonCode, (await logIn(second, { clientId: 'listed' })).reasonCode], [0x86, 0])
  t.match(await client.provision(second, parameters), { thingName: 'listed' }, 'a repeat changes nothing')
  t.match(await client.provision(lost, parameters), { statusCode: 403 })
  t.match(await server.ok('GET', '/devices/listed'), { name: 'Hall', groups: ['old', 'new'], online: true })
})

t.test('parameters smuggle nothing into an id or a topic', async (t) => {
  const client = await claimant(await addTemplate({ device: { topics: { subscribe: ['${Site}/news'] } } }))
  const made = await client.ask(CREATE)
  for (const bad of ['a/b', '+', '#', '$SYS', '', '${Site}', 'a\0', null, ['a'], 'a'.repeat(129)])
    for (const name of ['Serial', 'Site'])
      t.match(await client.provision(made, { Serial: 'a', Site: 'a', [name]: bad }), { errorCode: 'InvalidParameters' })
  for (const Serial of ['batch', 'd:a', '..'])
    t.match(await client.provision(made, { Serial, Site: 'a' }), { errorCode: 'InvalidParameters' })
})

t.test('a template that could never work is refused', async (t) => {
  const { name, claim } = await addTemplate()
  for (const [fields, status, message] of [
    [{ deviceId: 'a/${Serial}' }, 400, /"id" must be/],
    [{ deviceId: 'a-${Serial' }, 400, /written as/],
    [{ device: { dialect: 'x' } }, 400, /one of/],
    [{ device: { topics: { publish: ['${Serial}#'] } } }, 400, /whole last level/],
    [{ name: 'a/b' }, 400, /"name" must be/],
    [{ claimCertificatePem: claim.privateKeyPem }, 400, /private key/],
    [{ claimCertificatePem: claim.certificatePem }, 409, /is the claim of/],
    [{ name }, 409, /already/],
  ]) {
    const reply = await server.request('POST', '/provisioning-templates', {
      name: 'bad',
      deviceId: '${Serial}',
      ...fields,
    })
    t.match(reply, { status, body: { error: { message } } })
  }
})

t.test('a claim is bounded in devices, rate, connections and time', async (t) => {
  const template = await addTemplate({ maxDevices: 1 })
  const client = await claimant(template)
  const early = await client.ask(CREATE)
  await client.enrol({ Serial: 'first' })
  t.match(await client.provision(early, { Serial: 'second' }), { statusCode: 403, errorMessage: /maxDevices/ })
  await server.ok('DELETE', '/devices/first')
  t.match(await client.enrol({ Serial: 'second' }), { thingName: 'second' })
  for (let count = 3; count < RATE; count++) await client.ask(FROM_CSR, '{}')
  t.match(await client.ask(CREATE), { statusCode: 429, errorCode: 'Throttled' })
  await Promise.all(Array.from({ length: RATE - 1 }, () => claimant(template)))
  await server.clock.advance(60_000)
  t.match(await client.ask(CREATE), { privateKey: String })
  t.equal((await claimant(template)).reasonCode, 0x97)

  await server.clock.advance(3_540_000)
  t.equal((await client.next('disconnect')).reasonCode, 0xa0)
  const later = await claimant(template)
  const foreign = await (await claimant(await addTemplate())).ask(CREATE)
  for (const made of [early, foreign, {}, { certificateOwnershipToken: 'é.é' }])
    t.match(await later.provision(made, { Serial: 'third' }), { errorCode: 'InvalidCertificateOwnershipToken' })
})

t.test('the command line adds, lists and removes a template, and a backup holds it', async (t) => {
  const out = join(folder, 'claim')
  await signalbox(server, 'template', 'add', 'cli', '--device-id', 'c-${Serial}', '--max-devices', '5', '--out', out)
  t.equal(statSync(join(out, 'key.pem')).mode & 0o777, 0o600)
  const claim = {
    certificatePem: readFileSync(join(out, 'cert.pem')),
    privateKeyPem: readFileSync(join(out, 'key.pem')),
  }
  const client = await claimant({ name: 'cli', claim })
  await client.enrol({ Serial: 1 })
  t.match(await signalbox(server, 'template', 'list'), /cli +c-\$\{Serial\} +1\/5/)
  const key = await server.ok('POST', '/users/admin/access-keys')
  const place = await newPlace(t, 'embedded')
  await restoreInto(place, await backUp(server))
  await signalbox(server, 'template', 'remove', 'cli')
  t.equal((await client.next('disconnect')).reasonCode, 0x87)
  t.equal((await logIn(claim)).reasonCode, 0x86)

  const restored = await startTestServer(t, { settings: place })
  const again = await claimant({ name: 'cli', claim }, { on: restored })
  t.match(await again.enrol({ Serial: 'new' }), { thingName: 'c-new' })
  t.match(await restored.ok('GET', '/provisioning-templates/cli'), { devices: 2 })
  t.match(await restored.ok('GET', '/users/admin/access-keys'), [{ accessKeyId: key.accessKeyId }])
})

t.test('across nodes', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  const template = await addTemplate({ maxDevices: 4 }, a)
  const watcher = await b.watch(['$aws/certificates/#', '$aws/provisioning-templates/#', 'end'])
  const clients = await Promise.all([a, b, a, b, a, b].map((on) => claimant(template, { on })))

  await t.test('a certificate from one node is provisioned on the other, and works on the first', async (t) => {
    const made = await clients[0].ask(CREATE)
    await clients[1].provision(made, { Serial: 'roamer' })
    t.equal((await logIn(made, { on: a })).reasonCode, 0)
    t.match(await clients[1].enrol({ Serial: 'roamer' }), { statusCode: 403 })
    t.strictSame(await allFrom([a, b], watcher), [])
  })

  await t.test('in a race, a certificate makes one device, and maxDevices holds', async (t) => {
    const winners = async (attempt) =>
      (await Promise.all(clients.map(attempt))).filter(({ thingName }) => thingName).length
    const made = await clients[0].ask(CREATE)
    t.equal(await winners((client, index) => client.provision(made, { Serial: `same-${index}` })), 1)
    t.equal(await winners((client, index) => client.enrol({ Serial: `own-${index}` })), 2)
  })

  await t.test("deleting the template closes its claim's connections on both", async (t) => {
    await a.ok('DELETE', `/provisioning-templates/${template.name}`)
    for (const client of clients) t.equal((await client.next('disconnect')).reasonCode, 0x87)
  })

  await t.test("DELETE /connections ends another node's client, with or without its will and session", async (t) => {
    const lasting = { clientId: 'a/b c', clean: false, will: { topic: 'will', payload: 'gone' } }
    await watcher.subscribe('will')
    const end = async (query) => (await a.request('DELETE', `/connections/a%2Fb%20c${query}`)).status
    const first = await b.connect(lasting)
    t.equal(await end('?preventWillMessage=true'), 200)
    await first.closed
    t.equal(await end(''), 404)
    t.equal((await b.connect(lasting)).connack.sessionPresent, true)
    t.equal(await end('?cleanSession=true'), 200)
    t.match(await allFrom([a, b], watcher), { length: 1, 0: { topic: 'will' } })
    const last = await b.connect(lasting)
    t.equal(last.connack.sessionPresent, false)
    await last.end()
    await allFrom([b], watcher)
    t.equal(await end('?cleanSession=true'), 200)
    t.equal((await b.connect(lasting)).connack.sessionPresent, false)
  })
})
t.end()
