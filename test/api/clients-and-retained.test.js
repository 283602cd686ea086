import { once } from 'node:events'
import { connect } from 'node:net'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import t from 'tap'
import { startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

const idsOf = (clients) => clients.map(({ clientId }) => clientId)
const topicsOf = (messages) => messages.map(({ topic }) => topic)
const retainedAt = (filter) => `/retained?${new URLSearchParams({ filter, limit: 1000 })}`

async function userWith(server, name, permissions) {
  await server.ok('PATCH', `/workspace/roles/${name}/permissions`, permissions)
  return { token: (await server.addUser(name, name)).token }
}

/** Clients connect to `there`, and the API is asked on `here`. */
function behaves(t, here, there) {
  t.test(
    'a client is listed with its subscriptions and queue, connected or away, until an admin ends it',
    async (t) => {
      const pump = await here.addDevice('pump')
      const topic = 'default/devices/pump/news'
      const login = { as: pump, clientId: 'pump/1 é', clean: false, keepalive: 60, autoAck: false }
      const device = await there.connect(login)
      await device.subscribe(topic)
      await here.clock.advance(1000)
      const admin = await here.connect({ clientId: 'desk', protocolVersion: 5 })
      for (const text of ['a', 'b']) await admin.publish(topic, text)
      await device.takeMany(2)

      const path = `/clients/${encodeURIComponent(login.clientId)}`
      const { body: all, headers } = await here.request('GET', '/clients')
      t.strictSame([idsOf(all), headers['x-total-count']], [['desk', login.clientId], '2'])
      t.hasStrict(all[1], {
        ...{ principal: 'pump', connected: true, address: '127.0.0.1', protocolVersion: 4, transport: 'mqtt' },
        ...{ keepalive: 60, subscriptions: [{ filter: topic, qos: 1 }], queued: 0, inFlight: 2 },
      })
      t.equal(Date.parse(all[0].connectedAt) - Date.parse(all[1].connectedAt), 1000)
      t.equal(all[0].node !== all[1].node, here !== there)
      t.strictSame(await here.ok('GET', path), all[1])
      t.strictSame(idsOf(await here.ok('GET', '/clients?search=PUMP')), [login.clientId])
      t.strictSame(idsOf(await here.ok('GET', '/clients?limit=1&page=2')), [login.clientId])

      const narrow = await userWith(here, 'plumber', { commands: { '*': { allowed: true, devices: ['pump'] } } })
      t.strictSame(idsOf(await here.ok('GET', '/clients', undefined, narrow)), [login.clientId])
      t.equal((await here.request('GET', '/clients/desk', undefined, narrow)).status, 404)

      await here.ok('DELETE', path)
      await device.closed
      await admin.publish(topic, 'c')
      const away = await here.ok('GET', '/clients?connected=false')
      t.hasStrict(away, [{ clientId: login.clientId, connected: false, queued: 3, subscriptions: [{ filter: topic }] }])
      t.strictSame(idsOf(await here.ok('GET', '/clients?connected=true')), ['desk'])

      await here.ok('DELETE', `${path}?session=true`)
      t.equal((await here.request('GET', path)).body.error.code, 'unknown_client')
      t.equal((await there.connect(login)).connack.sessionPresent, false)
      t.hasStrict(
        await here.ok('GET', '/audit?action=client.disconnect'),
        [0, 1].map(() => ({ target: login.clientId })),
      )
    },
  )

  t.test('refused logins show their cause and fix, fold their repeats and hold no secret', async (t) => {
    const { token } = await here.addDevice('valve')
    for (const clientId of ['valve-1700000001', 'valve-1700000002'])
      await there.tryConnect({ clientId, username: 'valve', password: 'wrong-secret' })
    await here.clock.advance(1000)
    await here.tryConnect({ clientId: 'swapped', username: token, password: 'valve' })
    await here.clock.advance(1000)
    await once(
      connect(there.ports.mqtts, '127.0.0.1')
        .on('error', () => {})
        .resume()
        .end('plain text\n'),
      'close',
    )
    const refused = await here.ok('GET', '/refused-logins')
    t.match(refused, [
      { clientId: null, address: '127.0.0.1', transport: 'mqtts', cause: /TLS handshake/, fix: /plain text/ },
      { clientId: 'swapped', username: null, cause: /Unknown username/, fix: /device's id/, count: 1 },
      { clientId: 'valve-1700000002', username: 'valve', cause: 'Wrong token for valve', fix: /token/, count: 2 },
    ])
    t.equal(refused.length, 3)
    t.notMatch(JSON.stringify(refused), new RegExp(`wrong-secret|${token}`))
  })

  t.test('retained messages are listed and cleared by filter, within the rights of the user', async (t) => {
    const client = await there.connect()
    const long = `home/${'é'.repeat(400)}/t`
    const messages = { 'home/a/t': '21.5', 'home/b/t': Buffer.from([255, 0]), homely: '€'.repeat(6000), [long]: 'x' }
    for (const [topic, payload] of Object.entries(messages)) await client.publish(topic, payload, { retain: true })
    const storedAt = new Date(here.clock.now()).toISOString()
    t.hasStrict(await here.ok('GET', '/retained?filter=home/+/t'), [
      { topic: long },
      { topic: 'home/a/t', qos: 1, bytes: 4, storedAt, payload: '21.5', encoding: 'utf8', truncated: false },
      { topic: 'home/b/t', bytes: 2, payload: '/wA=', encoding: 'base64' },
    ])
    const { body, headers } = await here.request('GET', '/retained?limit=3&page=2')
    t.hasStrict(
      [body, headers['x-total-count']],
      [[{ bytes: 18_000, payload: '€'.repeat(5461), truncated: true }], '4'],
    )
    t.equal((await here.ok('GET', retainedAt('homely')))[0].payload, messages.homely)

    const tenant = await userWith(here, 'tenant', { mqtt: { publish: ['home/a/#'], subscribe: ['home/+/t'] } })
    const clear = (filter, as) => here.request('DELETE', `/retained?${new URLSearchParams({ filter })}`, undefined, as)
    t.equal((await here.ok('GET', '/retained', undefined, tenant)).length, 3)
    t.equal((await clear('home/b/#', tenant)).status, 403)
    t.strictSame(await here.ok('DELETE', '/retained?filter=%23&dryRun=true', undefined, tenant), {
      deleted: 1,
      dryRun: true,
    })
    t.strictSame((await clear('#', tenant)).body, { deleted: 1 })
    for (const path of ['/retained', '/retained?filter=', '/retained?filter=a/%23/b'])
      t.equal((await here.request('DELETE', path)).status, 400, path)
    t.strictSame((await clear('home/#')).body, { deleted: 2 })
    t.strictSame(topicsOf(await there.ok('GET', '/retained')), ['homely'])
    const [entry] = await here.ok('GET', '/audit?action=retained.clear')
    t.hasStrict(entry, { actor: 'admin', target: 'home/#', outcome: 'ok', details: { deleted: 2 } })
  })

  t.test('clearing a large branch leaves its neighbours, and lets others have their turns', async (t) => {
    const count = Number(process.env.RETAINED_COUNT ?? 5000)
    const client = await there.connect()
    for (let start = 0; start < count; start += 500) {
      for (let index = start; index < start + 499; index++) client.fire(`big/${index}`, 'x', { qos: 0, retain: true })
      await client.publish(`big/${start + 499}`, 'x', { retain: true })
    }
    await client.publish('bigger', 'stays', { retain: true })
    const delay = monitorEventLoopDelay()
    delay.enable()
    t.strictSame(await here.ok('DELETE', '/retained?filter=big/%23'), { deleted: count })
    delay.disable()
    t.comment(`The longest turn took ${Math.round(delay.max / 1e6)} ms`)
    t.ok(delay.max < 1e9)
    t.strictSame(topicsOf(await there.ok('GET', '/retained')), ['bigger', 'homely'])
    await client.subscribe(['big/#', 'bigger'])
    t.equal((await client.take()).topic, 'bigger')
  })
}

t.test('on the embedded store', async (t) => {
  const server = await startTestServer(t)
  behaves(t, server, server)
})

t.test('across two nodes on Redis', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  behaves(t, a, b)
})
