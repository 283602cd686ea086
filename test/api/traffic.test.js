import t from 'tap'
import { HOUR, SECOND } from '../../dist/common/clock.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

t.test('messages a second and connections are kept over time, for roles that see every device', async (t) => {
  const server = await startTestServer(t)
  const watcher = await server.watch('heard')
  for (const topic of ['heard', 'unheard', 'unheard', 'heard', 'unheard']) await watcher.publish(topic, '1')
  await server.clock.advance(10 * SECOND)
  await server.connect()
  await server.clock.advance(10 * SECOND)
  t.strictSame(await server.ok('GET', '/overview/traffic'), [
    { time: '2027-03-01T12:00:10.000Z', received: 0.5, sent: 0.2, connections: 1 },
    { time: '2027-03-01T12:00:20.000Z', received: 0, sent: 0, connections: 2 },
  ])

  server.dropClients()
  for (let count = 0; count < HOUR / (10 * SECOND); count++) await server.clock.advance(10 * SECOND)
  const steps = await server.ok('GET', '/overview/traffic?hours=1')
  t.ok(steps.length >= 60 && steps.length <= 121, 'a long time has few steps')
  t.ok(
    steps.every(({ received }) => received === 0),
    'and none from before it',
  )

  await server.ok('PATCH', '/workspace/roles/narrow/permissions', {
    commands: { a: { allowed: true, devices: ['b'] } },
  })
  t.equal(
    (await server.request('GET', '/overview/traffic', undefined, await server.addUser('ann', 'narrow'))).status,
    403,
  )
})

t.test('the traffic is that of all nodes', { skip: redisMissing }, async (t) => {
  const settings = { redisUrl: (await startRedis(t)).url, cluster: true }
  const [one, two] = [await startTestServer(t, { settings }), await startTestServer(t, { settings })]
  for (const node of [one, two, two]) await (await node.connect()).publish('a', '1')
  await two.clock.advance(10 * SECOND)
  // It asks the other node, whose answer comes after its figures.
  await one.ok('GET', '/refused-logins')
  await one.clock.advance(10 * SECOND)
  t.match(await one.ok('GET', '/overview/traffic'), [{ received: 0.3, connections: 3 }])
})
