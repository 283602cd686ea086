import t from 'tap'
import { PasswordChecks } from '../../dist/access/password-checks.js'
import { hashPassword } from '../../dist/access/password-hashes.js'
import { startTestServer } from '../support/server.js'

const settings = { anonymousRole: 'public', maxDeviceSessions: 2, maxRetainedMessages: 20 }
const server = await startTestServer(t, { settings })
const NOBODY = { as: {} }
const BO = await hashPassword('plum')
const setRole = (name, mqtt, more) => server.ok('PATCH', `/workspace/roles/${name}/permissions`, { mqtt, ...more })
const codeOf = async (options) => (await server.tryConnect(options)).connack.returnCode
const statusOf = async (...request) => (await server.request(...request)).status

t.test('a password works over MQTT for many clients, until it is changed', async (t) => {
  const name = 'Living Room/é@home'
  const path = `/users/${encodeURIComponent(name)}`
  const { token } = await server.addUser(name, 'viewer', { password: 'plum tree' })
  const clients = await Promise.all([1, 2, 3].map(() => server.connect({ as: { name, token: 'plum tree' } })))
  const byToken = await server.connect({ as: { name, token } })
  t.not(await codeOf({ as: { name, token: 'plum' } }), 0)
  await server.ok('PATCH', path, { password: 'ladder' })
  await Promise.all(clients.map(({ closed }) => closed))
  await byToken.sync()
  t.not(await codeOf({ as: { name, token: 'plum tree' } }), 0)
  const { accessToken } = await server.ok('POST', '/auth/login', { name, password: 'ladder' })
  t.match(await server.ok('GET', `/audit?action=user.login&actor=${encodeURIComponent(name)}`), [{ actor: name }])

  await server.ok('PATCH', path, { mqttOnly: true })
  for (const each of [token, accessToken]) t.equal(await statusOf('GET', '/me', undefined, { token: each }), 401)
  t.equal(await codeOf({ as: { name, token: 'ladder' } }), 0)
  t.equal(await statusOf('PATCH', '/users/admin', { mqttOnly: true }), 400)
  for (const bad of ['(plugin)', '(anonymous)', '(guest)', 'd:x', ' x', 'a\nb', '..', ''])
    t.equal(await statusOf('POST', '/users', { name: bad, role: 'viewer' }), 400, JSON.stringify(bad))
})

t.test('a flood of wrong passwords waits behind a right one, and most of it is turned away', async (t) => {
  const checks = new PasswordChecks({ clock: server.clock })
  const order = []
  const passwordHash = `$6$AAAA$${'A'.repeat(86)}==`
  const flood = Array.from({ length: 200 }, (_, n) =>
    checks.isRight({ name: 'victim', passwordHash }, Buffer.from(`guess ${n}`), `10.0.0.${n}`).then(
      () => order.push('wrong'),
      ({ code }) => code,
    ),
  )
  const right = checks.isRight({ name: 'bo', passwordHash: BO }, Buffer.from('plum'), '10.0.0.1')
  t.equal(await right.finally(() => order.push('right')), true)
  t.ok((await Promise.all(flood)).filter((code) => code === 'rate_limited').length > 150)
  t.ok(order.indexOf('right') < 5, `at ${order.indexOf('right')} of ${order.length}`)
})

t.test('deny wins everywhere, and %u and %c stay within their level', async (t) => {
  const own = ['%c/#', 'own/%u', 'open/#', '$aws/things/+/shadow/#']
  const deny = ['open/secret', '$aws/things/safe/#']
  await setRole('tenant', { publish: own, subscribe: own, deny }, { commands: { '*': { allowed: true } } })
  const as = await server.addUser('bo', 'tenant')
  for (const clientId of ['+', '#', 'x/y', '$SYS'])
    t.strictSame(
      await (await server.connect({ as, clientId })).subscribe([`${clientId === '#' ? 'z' : clientId}/#`]),
      [128],
      clientId,
    )
  const client = await server.connect({ as, clientId: 'phone' })
  t.strictSame(
    await client.subscribe(['phone/a', 'own/bo', 'open/#', 'open/secret', 'own/+', 'own/%u']),
    [1, 1, 1, 128, 128, 128],
  )
  const admin = await server.connect()
  for (const topic of ['open/secret', 'open/door']) await admin.publish(topic, topic)
  t.equal((await client.take()).topic, 'open/door')

  await setRole('tenant', { broadFilters: true })
  t.strictSame(await client.subscribe('#'), [1])
  const react = (topic, to) =>
    statusOf('POST', '/reactions', { name: 'r', when: { topic }, publish: { topic: to, payload: 'x' } }, as)
  t.strictSame(
    [await react('own/bo', 'open/a'), await react('own/al', 'open/a'), await react('own/bo', 'open/secret')],
    [201, 403, 403],
  )
  t.equal(await react('$aws/things/safe/shadow/update/accepted', 'open/a'), 403)
  t.equal(await statusOf('GET', '/things/safe/shadow', undefined, as), 403)
  t.equal(await statusOf('PATCH', '/workspace/roles/tenant/permissions', { mqtt: { deny: ['dev-%u'] } }), 400)
})

t.test("anonymous clients get their role's topics and a device's limits, and take nothing from others", async (t) => {
  t.not(await codeOf(NOBODY), 0, 'not before the role exists')
  await setRole('public', { publish: ['wall/#'], subscribe: ['wall/#', '%u/#'] })
  t.equal(await codeOf({ as: { name: '', token: '' } }), 0)
  for (const as of [{ name: 'stranger' }, { name: '(anonymous)' }, { name: '', token: 'x' }])
    t.not(await codeOf({ as }), 0)
  await server.addDevice('pump')
  await (await server.connect({ clientId: 'held', clean: false })).end()
  for (const clientId of ['pump', 'held']) t.not(await codeOf({ ...NOBODY, clientId }), 0, clientId)

  const visit = async (clientId, as = {}) => {
    const client = await server.connect({ as, clientId, clean: false })
    await client.end()
    await server.clock.advance(1)
    return client.connack.sessionPresent
  }
  for (const clientId of ['s1', 's2', 's3']) await visit(clientId)
  t.strictSame([await visit('s3'), await visit('s1')], [true, false])
  t.equal(await visit('s3', await server.addUser('cy', 'viewer')), false, 'a user takes the id, and not the session')

  const client = await server.connect(NOBODY)
  t.strictSame(await client.subscribe(['#', '(anonymous)/#']), [128, 128])
  for (const n of [1, 2, 3]) await client.publish(`wall/${n}`, 'x', { retain: true })
  const reader = await server.watch('wall/#')
  await reader.takeMany(2)
  await reader.sync()
  t.strictSame(reader.received, [])

  await server.ok('DELETE', '/workspace/roles/public')
  await client.closed
  await t.rejects(startTestServer(t, { settings: { anonymousRole: 'admin' } }), /other than admin/)
})
