import { once } from 'node:events'
import v1 from 'aws-iot-device-sdk'
import { iot, iotshadow, mqtt } from 'aws-iot-device-sdk-v2'
import t from 'tap'
import { certifiedDevice, connectV2, v1Options } from '../support/aws-sdks.js'
import { eachStore, startTestServer } from '../support/server.js'

eachStore(t, "AWS's device SDKs work unchanged over mutual TLS", async (t, start) => {
  const server = await start()

  await t.test('aws-iot-device-sdk gets, updates and deletes a shadow, and receives deltas', async (t) => {
    const shadows = v1.thingShadow(v1Options(server, await certifiedDevice(server, { id: 'old' })))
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

  for (const version of server.redis ? [5] : [4, 5])
    await t.test(
      `aws-iot-device-sdk-v2 does the same with classic and named shadows, at protocol level ${version}`,
      async (t) => {
        const device = await certifiedDevice(server, { id: `new-${version}` })
        const { client: shadows, opened } = await connectV2(t, server, device, iotshadow.IotShadowClientv2, version)
        const next = async (stream) => (await once(stream, 'incomingPublish'))[0].message
        const refusalOf = (call) => call.catch((error) => error.modeledError)

        for (const [Shadow, id, query] of [
          ['Shadow', { thingName: device.id }, ''],
          ['NamedShadow', { thingName: device.id, shadowName: 'config' }, '?name=config'],
        ]) {
          const call = (operation, rest) => shadows[operation + Shadow]({ ...id, ...rest })
          const deltas = await opened(shadows[`create${Shadow}DeltaUpdatedStream`](id))
          const documents = await opened(shadows[`create${Shadow}UpdatedStream`](id))

          t.match(await refusalOf(call('get')), { code: 404, message: /^No shadow exists with name/ })
          const created = next(documents)
          t.match(await call('update', { state: { reported: { on: false } } }), { version: 1 })
          t.strictSame((await created).current.state, { reported: { on: false } })

          const delta = next(deltas)
          await server.request('POST', `/things/${device.id}/shadow${query}`, { state: { desired: { on: true } } })
          t.match(await delta, { state: { on: true }, version: 2 })
          t.strictSame((await call('get')).state, {
            desired: { on: true },
            reported: { on: false },
            delta: { on: true },
          })
          t.match(await refusalOf(call('update', { state: { reported: { on: true } }, version: 1 })), { code: 409 })

          t.match(await call('delete'), { version: 2 })
          t.match(await refusalOf(call('get')), { code: 404 })
        }
      },
    )
})

t.test("the query that AWS's SDKs add to a username is not part of the name", async (t) => {
  const server = await startTestServer(t, { settings: { anonymousRole: 'viewer' } })
  const pump = await server.addDevice('pump')
  const loginOf = async (clientId) => (await server.ok('GET', `/clients/${clientId}`)).principal

  const url = {
    protocol: 'wss-custom-auth',
    host: '127.0.0.1',
    port: server.ports.https,
    region: 'local',
    customAuthHeaders: {},
  }
  const websocketOptions = { ca: server.caPem }
  const old = v1.device({ ...url, websocketOptions, clientId: 'v1', username: 'pump', password: pump.token })
  t.teardown(() => old.end(true))
  await once(old, 'connect')
  t.equal(await loginOf('v1'), 'pump')

  for (const [clientId, port, logIn, name] of [
    ['token', 'mqtts', (builder) => builder.with_username('pump').with_password(pump.token), 'pump'],
    ['authorizer', 'https', (builder) => builder.with_custom_authorizer('pump', 'mine', '', pump.token), 'pump'],
    ['nobody', 'mqtts', (builder) => builder, '(anonymous)'],
  ]) {
    const builder = logIn(iot.AwsIotMqttConnectionConfigBuilder.new_default_builder())
    builder.with_certificate_authority(server.caPem).with_endpoint('127.0.0.1').with_port(server.ports[port])
    const connection = new mqtt.MqttClient().new_connection(builder.with_client_id(clientId).build())
    await connection.connect()
    t.equal(await loginOf(clientId), name)
    await connection.disconnect()
  }

  const odd = await server.addUser('who?', 'viewer')
  for (const name of ['who?', 'who??SDK=JavaScript']) await t.resolves(server.connect({ as: { ...odd, name } }))
  await t.rejects(server.connect({ as: { name: 'pump?token=secret&SDK=Python', token: 'wrong' } }))
  t.hasStrict(await server.ok('GET', '/refused-logins'), [{ username: 'pump', cause: 'Wrong token for pump' }])
})
t.end()
