import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { Agent, request as httpsRequest } from 'node:https'
import { IoTDataPlane } from '@aws-sdk/client-iot-data-plane'
import { Hash } from '@smithy/core/serde'
import { SignatureV4 } from '@smithy/signature-v4'
import v1 from 'aws-iot-device-sdk'
import t from 'tap'
import { scratchFolder } from '../../support/folders.js'
import { NEEDS_NGINX, startNginx } from '../../support/proxies.js'
import { startTestServer } from '../../support/server.js'
import { run, signalbox } from './support.js'

const AWS_CLI = '/usr/bin/aws'
const MINUTE = 60_000
const region = 'eu-test-1'
const home = scratchFolder()
const SEALED_OFF = {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: `${home}/none`,
  AWS_SHARED_CREDENTIALS_FILE: `${home}/none`,
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
}
Object.assign(process.env, SEALED_OFF)

// The SDKs sign with the real time.
const server = await startTestServer(t, {
  now: Date.now(),
  settings: { trustedProxies: '127.0.0.1', loginAttempts: 1000 },
})
const secrets = []

async function keyOf(name, role, more) {
  if (role) await server.addUser(name, role, more)
  const { accessKeyId, secretAccessKey } = await server.ok('POST', `/users/${name}/access-keys`)
  secrets.push(secretAccessKey)
  return { accessKeyId, secretAccessKey }
}

function sdkFor(
  credentials,
  { endpoint = `https://127.0.0.1:${server.ports.https}`, ca = server.caPem, ...more } = {},
) {
  const requestHandler = { httpsAgent: new Agent({ ca, keepAlive: true }) }
  const client = new IoTDataPlane({
    endpoint,
    region,
    credentials,
    maxAttempts: 1,
    defaultsMode: 'standard',
    requestHandler,
    ...more,
  })
  t.teardown(() => client.destroy())
  return client
}

/** For requests that no SDK would send. */
function signerFor(credentials, service = 'iotdata') {
  const signer = new SignatureV4({
    credentials,
    region,
    service,
    sha256: Hash.bind(null, 'sha256'),
    applyChecksum: false,
  })
  const host = `127.0.0.1:${server.ports.http}`
  return {
    async headers(method, path, body, query) {
      const { headers } = await signer.sign({ method, path, body, query, headers: { host } })
      secrets.push(headers.authorization.slice(-64))
      return headers
    },
    async url(path, expiresIn, age) {
      const signingDate = new Date(server.clock.now() - age)
      const { query } = await signer.presign({ method: 'GET', path, headers: { host } }, { expiresIn, signingDate })
      secrets.push(query['X-Amz-Signature'])
      return `${path}?${new URLSearchParams(query)}`
    },
  }
}

const failure = (call) =>
  call.then(
    () => 'no error',
    ({ name }) => name,
  )
const textOf = ({ payload }) => Buffer.from(payload).toString()
const admin = await keyOf('admin')
const sdk = sdkFor(admin)

t.test('the SDK reads and writes shadows, and gets the errors that it names', async (t) => {
  const id = { thingName: 'a:lamp', shadowName: 'config' }
  const update = (document) => sdk.updateThingShadow({ ...id, payload: JSON.stringify(document) })
  t.equal(await failure(sdk.getThingShadow(id)), 'ResourceNotFoundException')
  await update({ state: { desired: { name: 'Küche' } } })
  t.match(JSON.parse(textOf(await sdk.getThingShadow(id))), { state: { delta: { name: 'Küche' } }, version: 1 })
  t.strictSame((await sdk.listNamedShadowsForThing({ ...id, pageSize: 5 })).results, ['config'])
  t.equal(await failure(update({ state: { desired: { a: 1 } }, version: 7 })), 'ConflictException')
  t.equal(await failure(update({})), 'InvalidRequestException')
  t.equal(await failure(update({ state: { desired: { a: 'x'.repeat(70_000) } } })), 'RequestEntityTooLargeException')
  t.match(JSON.parse(textOf(await sdk.deleteThingShadow(id))), { version: 1 })
})

t.test('any topic survives publishing, listing and reading', async (t) => {
  const topics = [
    'a/b',
    '/a//b/',
    'with space',
    '100%',
    '%2F%25',
    '$own/x',
    'küche/温度/🌡',
    "a?b=c&d;e!'()*~",
    'a/../b',
    'x'.repeat(3000),
  ]
  const watcher = await server.watch(['#', '$own/#'])
  for (const [index, topic] of topics.entries()) {
    const payload = Buffer.from([255, 0, index])
    await sdk.publish({ topic, payload, qos: index % 2, retain: true })
    t.match(await watcher.take(), { topic, payload, qos: index % 2 })
    const read = await sdk.getRetainedMessage({ topic })
    t.strictSame(
      [read.topic, Buffer.from(read.payload), read.qos, read.lastModifiedTime],
      [topic, payload, index % 2, server.clock.now()],
    )
  }
  const listed = []
  let nextToken
  do {
    const page = await sdk.listRetainedMessages({ maxResults: 3, nextToken })
    listed.push(...page.retainedTopics.map(({ topic, payloadSize }) => [topic, payloadSize]))
    nextToken = page.nextToken
  } while (nextToken)
  t.strictSame(listed.sort(), topics.map((topic) => [topic, 3]).sort())
  await sdk.publish({ topic: 'a/b', retain: true })
  t.equal(await failure(sdk.getRetainedMessage({ topic: 'a/b' })), 'ResourceNotFoundException')
  await server.ok('POST', '/topics/plain/slashes/?qos=1', 'by token')
  t.equal((await watcher.take('plain/slashes/')).text, 'by token')
})

t.test("MQTT 5's properties arrive as the SDK sent them, and bad input is refused", async (t) => {
  const watcher = await server.watch('five', { protocolVersion: 5 })
  const userProperties = JSON.stringify([{ a: 'ä' }, { b: '2' }, { a: '3' }])
  const plain = { contentType: 'text/plain; a=b+c', responseTopic: 'back/here' }
  const message = { topic: 'five', payload: 'hi', retain: true, ...plain, userProperties, messageExpiry: 60 }
  await sdk.publish({ ...message, payloadFormatIndicator: 'UTF8_DATA', correlationData: '/wA=' })
  t.match((await watcher.take()).properties, {
    ...{ ...plain, payloadFormatIndicator: true, messageExpiryInterval: 60 },
    ...{ correlationData: Buffer.from([255, 0]), userProperties: { a: ['ä', '3'], b: '2' } },
  })
  t.equal(Buffer.from((await sdk.getRetainedMessage({ topic: 'five' })).userProperties).toString(), userProperties)
  for (const bad of [
    ...[{ topic: 'a/#' }, { topic: 'a\0' }, { qos: 2 }, { responseTopic: '+' }, { correlationData: '!' }],
    ...[{ userProperties: '{"a":"b"}' }, { userProperties: '[{"a":1}]' }, { userProperties: '[{"a":"\\u0000"}]' }],
    { payloadFormatIndicator: 'UTF8_DATA', payload: Buffer.from([255]) },
  ])
    t.equal(await failure(sdk.publish({ ...message, ...bad })), 'InvalidRequestException', JSON.stringify(bad))
  t.equal(await failure(sdk.listRetainedMessages({ nextToken: '!' })), 'InvalidRequestException')
})

t.test('a publish is a request to the router, as over MQTT', async (t) => {
  await sdk.publish({ topic: '$aws/things/fan/shadow/update', payload: '{"state":{"desired":{"on":true}}}' })
  t.match(await server.ok('GET', '/things/fan/shadow'), { state: { desired: { on: true } } })
  t.equal(await failure(sdk.publish({ topic: '$aws/things/fan/shadow/update/accepted' })), 'ForbiddenException')
})

t.test('the SDK disconnects a client', async (t) => {
  const watcher = await server.watch('$aws/events/presence/disconnected/#')
  const client = await server.connect({ clientId: 'ü/1 %', protocolVersion: 5 })
  await sdk.deleteConnection({ clientId: 'ü/1 %' })
  t.equal((await client.next('disconnect')).reasonCode, 0x98)
  t.match((await watcher.take()).json, { disconnectReason: 'API_INITIATED_DISCONNECT' })
  t.equal(await failure(sdk.deleteConnection({ clientId: 'ü/1 %' })), 'ResourceNotFoundException')
  t.match(await server.ok('GET', '/audit?action=client.disconnect'), [{ actor: 'admin', target: 'ü/1 %' }])
})

t.test("a key has its user's rights, on these routes only, and goes with its user", async (t) => {
  await server.ok('PATCH', '/workspace/roles/own/permissions', { mqtt: { publish: ['u/%u'], subscribe: ['u/%u'] } })
  const narrow = sdkFor(await keyOf('bo', 'own'))
  await narrow.publish({ topic: 'u/bo', payload: '1', retain: true })
  t.match((await narrow.listRetainedMessages({})).retainedTopics, { length: 1, 0: { topic: 'u/bo' } })
  for (const call of [
    () => narrow.publish({ topic: 'u/al' }),
    () => narrow.getRetainedMessage({ topic: 'five' }),
    () => narrow.getThingShadow({ thingName: 'fan' }),
    () => narrow.deleteConnection({ clientId: 'a' }),
  ])
    t.equal(await failure(call()), 'ForbiddenException')
  const headers = await signerFor(admin).headers('GET', '/users')
  t.equal((await server.request('GET', '/users', undefined, { headers })).status, 401)
  const mqttOnly = sdkFor(await keyOf('sensor', 'viewer', { mqttOnly: true }))
  t.equal(await failure(mqttOnly.listRetainedMessages({})), 'UnauthorizedException')

  await server.ok('DELETE', '/users/bo')
  await server.addUser('bo', 'own')
  t.equal(await failure(narrow.listRetainedMessages({})), 'UnauthorizedException')
  t.strictSame(await server.ok('GET', '/users/bo/access-keys'), [])
})

t.test('a signature holds for its own request, within 15 minutes', async (t) => {
  const list = (credentials, systemClockOffset) =>
    failure(sdkFor(credentials, { systemClockOffset }).listRetainedMessages({}))
  for (const minutes of [-16, -14, 14, 16])
    t.equal(await list(admin, minutes * MINUTE), Math.abs(minutes) > 15 ? 'UnauthorizedException' : 'no error')
  t.equal(await list({ ...admin, secretAccessKey: 'wrong' }), 'UnauthorizedException')
  t.equal(await list({ accessKeyId: 'unknown', secretAccessKey: 'wrong' }), 'UnauthorizedException')

  const headers = await signerFor(admin).headers('POST', '/topics/t', 'body', { qos: '1' })
  const send = (path, body, more) => server.request('POST', path, body, { headers: { ...headers, ...more } })
  t.equal((await send('/topics/t?qos=1', 'body')).status, 200)
  for (const [path, body, more, message] of [
    ['/topics/t?qos=1', 'other', {}, /does not match/],
    ['/topics/t?qos=1', 'other', { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' }, /body must be signed/],
    ['/topics/t?qos=1&retain=true', 'body', {}, /does not match/],
    ['/topics/u?qos=1', 'body', {}, /does not match/],
    ['/topics//t?qos=1', 'body', {}, /empty level/],
    ['/topics/t?qos=1', 'body', { host: 'proxy' }, /arrived as "proxy\/topics\/t"/],
    ['/topics/t?qos=1', 'body', { host: 'proxy', 'x-forwarded-host': headers.host }, /does not match/],
    ['/topics/t?qos=1', 'body', { 'x-amz-date': 'today' }, /X-Amz-Date/],
    ['/topics/t?qos=1', 'body', { authorization: 'AWS4-HMAC-SHA256' }, /Credential/],
    ['/topics/t', 'body', await signerFor(admin, 's3').headers('POST', '/topics/t', 'body'), /service/],
  ])
    t.match(await send(path, body, more), { status: 401, body: { message } })
})

t.test('a presigned URL expires', async (t) => {
  const get = async (...times) =>
    server.request('GET', await signerFor(admin).url('/things/fan/shadow', ...times), undefined, { token: null })
  t.match(await get(3600, 59 * MINUTE), { status: 200, body: { version: 1 } })
  t.match(await get(60, 2 * MINUTE), { status: 401, body: { message: /expired/ } })
  t.match(await get(3600, -20 * MINUTE), { status: 401 })
})

t.test("the first device SDK connects over a signed WebSocket, until the key's deletion", async (t) => {
  const open = ({ accessKeyId, secretAccessKey: secretKey }, more) => {
    const place = {
      protocol: 'wss',
      host: '127.0.0.1',
      port: server.ports.https,
      websocketOptions: { ca: server.caPem },
    }
    const device = v1.device({ ...place, region, accessKeyId, secretKey, ...more })
    t.teardown(() => device.end(true))
    return device.on('error', () => {})
  }
  await server.addUser('web', 'viewer')
  const [, accessKeyId, secretAccessKey] = /ID=(\S+)\n.*KEY=(\S+)/.exec(
    await signalbox(server, 'access-key', 'add', 'web'),
  )
  const device = open({ accessKeyId, secretAccessKey }, { clientId: 'web-1' })
  await once(device, 'connect')
  const other = open(await keyOf('web'), { clientId: 'web-2', sessionToken: 'left/over' })
  await once(other, 'connect')
  const wrong = open({ accessKeyId, secretAccessKey: 'wrong' }, { clientId: 'web-3' })
  t.match((await once(wrong, 'error'))[0], { code: 4 })
  wrong.end(true)
  device.publish('not/for/viewers', '1')
  await server.log.seen(/web may not publish to "not\/for\/viewers"/)

  const closed = new Promise((resolve) => device.once('close', resolve))
  await signalbox(server, 'access-key', 'remove', 'web', accessKeyId)
  await closed
  device.end(true)
  other.subscribe('five')
  t.equal(String((await once(other, 'message'))[1]), 'hi')
})

t.test("a device's certificate publishes its own topics over HTTPS, and does nothing else", async (t) => {
  await server.addDevice({ id: 'meter', topics: { publish: ['meters/1'] } })
  const own = await server.ok('POST', '/devices/meter/certificate', {})
  const { claim } = await server.ok('POST', '/provisioning-templates', { name: 'a', deviceId: 'a' })
  const call = async ({ certificatePem: cert, privateKeyPem: key }, method, path) => {
    const options = { host: '127.0.0.1', port: server.ports.https, ca: server.caPem, cert, key, method, path }
    const [response] = await once(httpsRequest(options).end(method === 'POST' ? '42' : undefined), 'response')
    return response.resume().statusCode
  }
  const watcher = await server.watch('meters/#')
  t.equal(await call(own, 'POST', '/topics/meters%2F1?qos=1'), 200)
  t.equal((await watcher.take()).text, '42')
  t.ok((await server.ok('GET', '/devices/meter')).lastSeenAt)
  t.equal(await call(own, 'POST', '/topics/meters/2'), 403)
  for (const path of ['/retainedMessage', '/things/meter/shadow', '/devices'])
    t.equal(await call(own, 'GET', path), 401)
  t.equal(await call(claim, 'POST', '/topics/$aws/certificates/create/json'), 401)
  await server.ok('DELETE', '/devices/meter/certificate')
  t.equal(await call(own, 'POST', '/topics/meters/1'), 401, 'even on a connection that is still open')
})

t.test("signatures hold under a sub-path of the manual's nginx", NEEDS_NGINX, async (t) => {
  const endpoint = await startNginx(t, server)
  const proxied = sdkFor(admin, { endpoint, requestHandler: { httpsAgent: new Agent({ rejectUnauthorized: false }) } })
  const topic = '/via//the proxy/100%'
  await proxied.publish({ topic, payload: 'a', qos: 1, retain: true })
  t.match(await proxied.getRetainedMessage({ topic }), { topic })
})

t.test("Debian's awscli publishes", { skip: !existsSync(AWS_CLI) && 'Install awscli' }, async (t) => {
  const topic = '$own/ü b/100%~'
  const watcher = await server.watch(topic, { protocolVersion: 5 })
  const keys = { AWS_ACCESS_KEY_ID: admin.accessKeyId, AWS_SECRET_ACCESS_KEY: admin.secretAccessKey }
  const message = [
    '--topic',
    topic,
    '--payload',
    'aGk=',
    '--qos',
    '1',
    '--content-type',
    'a b+c',
    '--user-properties',
    '[{"a": "b"}]',
  ]
  await run(AWS_CLI, ['iot-data', 'publish', '--endpoint-url', server.url, '--region', region, ...message], {
    env: { ...SEALED_OFF, ...keys, HOME: home, LANG: 'C.UTF-8' },
  })
  t.match(await watcher.take(), { topic, text: 'hi', properties: { contentType: 'a b+c', userProperties: { a: 'b' } } })
})

t.test('no secret or signature is logged, audited or listed', async (t) => {
  const audit = await server.ok('GET', '/audit?limit=1000')
  t.ok(audit.some(({ action, details }) => action === 'access-key.create' && details.id === admin.accessKeyId))
  const shown = JSON.stringify([server.log.lines, audit, await server.ok('GET', '/users/admin/access-keys')])
  t.strictSame(
    secrets.filter((secret) => shown.includes(secret)),
    [],
  )
  t.notMatch(shown, /Signature=/)
})

t.test('wrong signatures are slowed, and a right one is not', async (t) => {
  await server.restart({ settings: { loginAttempts: 1 } })
  const wrong = sdkFor({ ...admin, secretAccessKey: 'wrong' }, { endpoint: server.url })
  await failure(wrong.listRetainedMessages({}))
  const burst = Promise.all(Array.from({ length: 12 }, () => failure(wrong.listRetainedMessages({}))))
  t.equal(await failure(sdkFor(admin, { endpoint: server.url }).listRetainedMessages({})), 'no error')
  t.ok((await burst).includes('ThrottlingException'))
})
