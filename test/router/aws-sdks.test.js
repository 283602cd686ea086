import { once } from 'node:events'
import v1 from 'aws-iot-device-sdk'
import { iot, iotshadow, mqtt } from 'aws-iot-device-sdk-v2'
import t from 'tap'
import { eachStore } from '../support/server.js'

// Both SDKs get this address and a certificate. Only their WebSocket modes look for AWS credentials.
const HOST = '127.0.0.1'

// A finalizer in v2's native module uses freed memory when Node winds down by itself, and aborts the process.
// An explicit exit runs no finalizers, and keeps the exit code.
process.once('beforeExit', () => process.exit())

async function certifiedDevice(server, id) {
  await server.addDevice({ id })
  return (await server.request('POST', `/devices/${id}/certificate`, {})).body
}

eachStore(t, "AWS's device SDKs work unchanged over mutual TLS", async (t, start) => {
  const server = await start()

  await t.test('aws-iot-device-sdk gets, updates and deletes a shadow, and receives deltas', async (t) => {
    const { certificatePem, privateKeyPem, caPem } = await certifiedDevice(server, 'old')
    const shadows = v1.thingShadow({
      host: HOST,
      port: server.ports.mqtts,
      // The SDK would send the address as the server's name, which newer versions of Node refuse.
      servername: '',
      clientId: 'old',
      clientCert: Buffer.from(certificatePem),
      privateKey: Buffer.from(privateKeyPem),
      caCert: Buffer.from(caPem),
    })
    t.teardown(() => new Promise((resolve) => shadows.end(false, resolve)))
    await once(shadows, 'connect')
    t.error(await new Promise((resolve) => shadows.register('old', {}, resolve)))
    const call = async (operation, ...body) => {
      const sent = shadows[operation]('old', ...body)
      const [, status, token, document] = await once(shadows, 'status')
      t.equal(token, sent)
      return { status, ...document }
    }
    const nextDelta = async () => (await once(shadows, 'delta'))[1].state

    t.match(await call('get'), { status: 'rejected', code: 404 })
    t.match(await call('update', { state: { reported: { on: false } } }), { status: 'accepted', version: 1 })

    const fromOutside = nextDelta()
    await server.request('POST', '/things/old/shadow', { state: { desired: { on: true } } })
    t.strictSame(await fromOutside, { on: true })
    const got = await call('get')
    t.strictSame(got.state, { desired: { on: true }, reported: { on: false }, delta: { on: true } })

    const fromItself = nextDelta()
    const state = { reported: { on: true }, desired: { level: 3 } }
    t.match(await call('update', { state }), { status: 'accepted', version: 3 })
    t.strictSame(await fromItself, { level: 3 })

    t.match(await call('delete'), { status: 'accepted', version: 3 })
    t.match(await call('get'), { status: 'rejected', code: 404 })
    // The SDK adds the last version that it saw, which is the deleted one.
    t.match(await call('update', { state: { reported: { on: true } } }), { status: 'accepted', version: 4 })
  })

  await t.test('aws-iot-device-sdk-v2 does the same with classic and named shadows', async (t) => {
    const { certificatePem, privateKeyPem, caPem } = await certifiedDevice(server, 'new')
    const config = iot.AwsIotMqttConnectionConfigBuilder.new_mtls_builder(certificatePem, privateKeyPem)
      .with_certificate_authority(caPem)
      .with_endpoint(HOST)
      .with_port(server.ports.mqtts)
      .with_client_id('new')
      .build()
    const connection = new mqtt.MqttClient().new_connection(config)
    const shadows = iotshadow.IotShadowClientv2.newFromMqtt311(connection, {
      maxRequestResponseSubscriptions: 8,
      maxStreamingSubscriptions: 4,
      operationTimeoutInSeconds: 20,
    })
    const streams = []
    t.teardown(async () => {
      for (const stream of streams) stream.close()
      shadows.close()
      await connection.disconnect()
    })
    await connection.connect()
    const opened = async (stream) => {
      streams.push(stream)
      stream.open()
      await once(stream, 'subscriptionStatus')
      return stream
    }
    const next = async (stream) => (await once(stream, 'incomingPublish'))[0].message
    const refusalOf = (call) => call.catch((error) => error.modeledError)

    for (const [Shadow, id, query] of [
      ['Shadow', { thingName: 'new' }, ''],
      ['NamedShadow', { thingName: 'new', shadowName: 'config' }, '?name=config'],
    ]) {
      const call = (operation, rest) => shadows[operation + Shadow]({ ...id, ...rest })
      const deltas = await opened(shadows[`create${Shadow}DeltaUpdatedStream`](id))
      const documents = await opened(shadows[`create${Shadow}UpdatedStream`](id))

      t.match(await refusalOf(call('get')), { code: 404, message: /^No shadow exists with name/ })
      const created = next(documents)
      t.match(await call('update', { state: { reported: { on: false } } }), { version: 1 })
      t.strictSame((await created).current.state, { reported: { on: false } })

      const delta = next(deltas)
      await server.request('POST', `/things/new/shadow${query}`, { state: { desired: { on: true } } })
      t.match(await delta, { state: { on: true }, version: 2 })
      t.strictSame((await call('get')).state, { desired: { on: true }, reported: { on: false }, delta: { on: true } })
      t.match(await refusalOf(call('update', { state: { reported: { on: true } }, version: 1 })), { code: 409 })

      t.match(await call('delete'), { version: 2 })
      t.match(await refusalOf(call('get')), { code: 404 })
    }
  })
})
t.end()
