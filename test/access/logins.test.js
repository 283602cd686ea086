import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'

const anonymous = { token: null }

eachStore(t, 'only a good credential gets in over MQTT, also after a restart', async (t, start) => {
  const server = await start()
  const pump = await server.addDevice('pump')
  const fan = await server.addDevice({ id: 'fan', token: 'from-the-firmware' })
  await server.restart()
  const code = async (options) => (await server.tryConnect(options)).connack.returnCode
  t.equal(await code({ as: pump }), 0)
  t.equal(await code({ as: fan, username: 'd:fan' }), 0)
  t.equal(await code({ as: pump, password: fan.token }), 4)
  t.equal(await code({ username: 'pump' }), 4, "a user's token is no good under another name")
  t.equal(await code({ username: undefined, password: undefined }), 4)
  t.equal(await code({ as: pump, clientId: 'fan' }), 2, "a device's id is its own client id")
  t.equal((await server.request('GET', '/devices', undefined, pump)).status, 401)
})

t.test("nobody takes over another's live or stored session", async (t) => {
  const server = await startTestServer(t)
  const [pump, fan] = [await server.addDevice('pump'), await server.addDevice('fan')]
  const owner = await server.connect({ as: pump, clientId: 'shared', clean: false })
  t.equal((await server.tryConnect({ as: fan, clientId: 'shared' })).connack.returnCode, 2)
  await owner.end()
  t.equal((await server.tryConnect({ clientId: 'shared' })).connack.returnCode, 2)
  t.ok((await server.connect({ as: pump, clientId: 'shared', clean: false })).connack.sessionPresent)
})

t.test('a new token or a deletion ends the connections made with the old credential', async (t) => {
  const server = await startTestServer(t)
  for (const [as, path] of [
    [await server.addDevice('pump'), '/devices/pump'],
    [await server.addUser('olga', 'operator'), '/users/olga'],
  ]) {
    const first = await server.connect({ as })
    const renewed = await server.ok('POST', `${path}/token`)
    await first.closed
    t.equal((await server.tryConnect({ as })).connack.returnCode, 4)
    const second = await server.connect({ as: renewed })
    await server.ok('DELETE', path)
    await second.closed
    t.equal((await server.tryConnect({ as: renewed })).connack.returnCode, 4)
  }
})

t.test('a login gives tokens that expire, refresh and end at the logout', async (t) => {
  const server = await startTestServer(t)
  const vera = await server.addUser('vera', 'viewer', { password: 'pässword' })
  const logIn = (password) => server.request('POST', '/auth/login', { name: 'vera', password }, anonymous)
  const statusWith = async (token, path = '/devices') =>
    (await server.request('GET', path, undefined, { token })).status
  t.equal((await logIn('wrong')).status, 401)
  t.equal((await logIn(vera.token)).status, 200)
  const { accessToken, refreshToken, expiresIn } = (await logIn('pässword'.normalize('NFD'))).body
  t.equal(expiresIn, 900)
  t.strictSame(
    [await statusWith(accessToken), await statusWith(accessToken, '/users'), await statusWith(refreshToken)],
    [200, 403, 401],
  )
  const socket = await server.connect({ username: 'vera', password: accessToken })

  await server.clock.advance(15 * MINUTE)
  t.equal(await statusWith(accessToken), 401)
  const fresh = await server.ok('POST', '/auth/refresh', { refreshToken }, anonymous)
  t.equal(await statusWith(fresh.accessToken), 200)
  t.strictSame(await socket.subscribe('x'), [1], 'an open connection outlives its access token')
  await server.ok('POST', '/auth/logout', { refreshToken }, anonymous)
  await socket.closed
  t.equal(await statusWith(fresh.accessToken), 401)
  t.equal((await server.request('POST', '/auth/refresh', { refreshToken }, anonymous)).status, 401)

  const folder = join(server.settings.dataDir, 'store')
  const stored = Buffer.concat(readdirSync(folder).map((file) => readFileSync(join(folder, file))))
  t.ok(stored.includes('vera'))
  for (const secret of [vera.token, refreshToken, accessToken, 'pässword']) {
    t.notOk(
      stored.includes(secret) || JSON.stringify(server.log.lines).includes(secret),
      'no secret is stored or logged',
    )
  }
})

t.test('a device keeps to its own topics, and what it is refused shows in its problems', async (t) => {
  const server = await startTestServer(t)
  const pump = await server.connect({ as: await server.addDevice({ id: 'pump', topics: { subscribe: ['news/+'] } }) })
  const filters = [
    'default/devices/pump/#',
    '$aws/things/pump/shadow/+/accepted',
    'news/a',
    'news/#',
    'default/devices/+/x',
    '#',
  ]
  t.strictSame(await pump.subscribe(filters), [1, 1, 1, 128, 128, 128])
  const watcher = await server.watch(['#', '$aws/things/#'])
  await pump.publish('default/devices/fan/x', 'no')
  await pump.publish('$aws/things/pump/shadow/update/delta', 'no')
  await pump.publish('default/devices/pump/telemetry/power', { watts: 5 })
  await server.ok('POST', '/things/pump/shadow', { state: { reported: { watts: 1, mode: 'eco' } } })
  t.equal((await watcher.take()).topic, 'default/devices/pump/telemetry/power')
  const { problems, state, online } = await server.ok('GET', '/devices/pump')
  t.match(problems[1], { code: 'topic_refused', message: /may not publish to "default\/devices\/fan\/x"/ })
  t.strictSame({ state, online }, { state: { watts: 5, mode: 'eco' }, online: true })
})
