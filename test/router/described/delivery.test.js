import t from 'tap'
import { eachStore, startTestServer } from '../../support/server.js'
import { Garden, until, VALVE } from './support.js'

const SETTLE_MS = 2000
const OPEN = { relay: { state: 'OPEN' } }

eachStore(
  t,
  'a command waits while its device is offline, also across a restart, and in no MQTT session',
  async (t, start) => {
    const garden = await Garden.start(t, {}, start)
    const { server } = garden
    const login = { clientId: 'barn', clean: false, will: { topic: 'barn/lwt', payload: 'down', retain: true } }
    const first = await garden.valve({}, login)
    await (await garden.client(['#'], { clientId: 'logger', clean: false })).end()
    await first.drop()
    await garden.shows('barn', ({ online }) => !online)
    const stale = await garden.send('barn', { valve: false, options: { expireAfter: 60 } })
    await server.clock.advance(60_000)
    const command = await garden.send('barn', { valve: true })
    await server.restart({ downFor: 120_000 })

    const valve = await garden.client([], login)
    await valve.sync()
    t.same(valve.received, [], 'its subscription is not enough')
    await valve.publish('barn/lwt', 'up', { retain: true })
    t.equal((await valve.take()).text, 'OPEN')
    await valve.publish('barn/valve', OPEN)
    t.equal((await garden.read(command)).status, 'completed')
    t.match(await garden.read(stale), { status: 'expired', attempts: 0 })

    const logger = await garden.client([], { clientId: 'logger', clean: false })
    await logger.take('barn/valve')
    t.same(
      logger.received.filter(({ topic }) => topic.endsWith('/cmd')),
      [],
      'no queue has kept it',
    )
    t.same(await server.ok('GET', '/retained?filter=barn/valve/cmd'), [])
  },
)

t.test('an onlooker is no delivery, but gets one copy when it is sent', async (t) => {
  const garden = await Garden.start(t)
  await garden.server.addDevice({ id: 'barn', ...VALVE })
  await (await garden.client()).publish('barn/lwt', 'up', { retain: true })
  const onlookers = [
    await garden.client(['#']),
    await garden.client(['+/+/+', '$share/all/barn/nothing']),
    await garden.server.watch(['barn/valve/cmd'], { as: await garden.server.addUser('vera', 'viewer') }),
    await garden.client(['$share/all/barn/valve/cmd']),
  ]
  const command = await garden.send('barn', { valve: true })
  await onlookers[0].sync()
  t.match(await garden.read(command), { status: 'queued', attempts: 0 })

  const valve = await garden.client(['barn/valve/cmd'])
  await garden.reaches(command, 'delivered')
  for (const client of [valve, ...onlookers]) {
    await client.sync()
    t.equal(client.received.filter(({ topic }) => topic === 'barn/valve/cmd').length, 1)
  }
})

t.test('the connection that speaks for a device is waited for, and counts whatever its filter', async (t) => {
  const garden = await Garden.start(t)
  await garden.server.addDevice({ id: 'barn', ...VALVE })
  const dashboard = await garden.client(['barn/#'])
  const valve = await garden.client()
  await valve.publish('barn/lwt', 'down')
  const command = await garden.send('barn', { valve: true })
  await valve.publish('barn/lwt', 'up')
  await dashboard.sync()
  t.equal((await garden.read(command)).status, 'queued', 'it has said that it is online, and not yet subscribed')
  await valve.subscribe('#')
  t.equal((await valve.take('barn/valve/cmd')).qos, 1)

  await valve.unsubscribe('#')
  const next = await garden.send('barn', { valve: false })
  await garden.server.clock.advance(SETTLE_MS)
  await garden.reaches(next, 'delivered')
})

t.test('with a carrier, nobody else can speak for a device or take its commands', async (t) => {
  const garden = await Garden.start(t)
  const own = await garden.addLogin('gateway')
  const stranger = await garden.valve({ carrier: 'gateway', telemetryTopics: ['barn/air'] })
  await stranger.publish('barn/air', { temperature: 99 })
  t.match(await garden.device('barn'), {
    online: false,
    carrier: 'gateway',
    problems: [{ code: 'not_its_carrier', count: 2 }],
  })
  await garden.server.restart()
  t.equal(
    (await garden.device('barn')).online,
    false,
    "a stranger's retained word does not count after a restart either",
  )

  const [other, gateway] = [await garden.client(['barn/+/cmd']), await garden.server.connect({ as: own })]
  await gateway.publish('barn/lwt', 'up')
  const command = await garden.send('barn', { valve: true })
  await other.sync()
  t.equal((await garden.read(command)).status, 'queued')
  await gateway.subscribe('#')
  await gateway.take('barn/valve/cmd')
  await other.publish('barn/valve', OPEN)
  t.not((await garden.read(command)).status, 'completed')
  await gateway.publish('barn/valve', OPEN)
  t.equal((await garden.read(command)).status, 'completed')
  t.same((await garden.device('barn')).state, { valve: true })
})

t.test('a bridge carries a device that is at another broker, where no command waits either', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const far = await startTestServer(t)
  const valve = await far.watch(['barn/valve/cmd'], { clientId: 'valve', clean: false })
  await valve.publish('barn/lwt', 'up', { retain: true })
  await valve.publish('barn/valve', OPEN, { retain: true })
  const { token: password } = await far.addUser('link', 'operator')
  const topics = [{ filter: '#', direction: 'both', qos: 1 }]
  await server.addDevice({ id: 'barn', ...VALVE })
  const command = await garden.send('barn', { valve: true })
  await server.ok('POST', '/bridges', {
    name: 'far',
    url: `mqtt://127.0.0.1:${far.ports.mqtt}`,
    username: 'link',
    password,
    topics,
  })
  await server.ok('PATCH', '/devices/barn', { carrier: 'far' })
  await garden.shows('barn', ({ online, state }) => online && state.valve)
  t.equal((await garden.read(command)).status, 'queued', 'the retained report that the bridge brings confirms nothing')

  await server.clock.advance(SETTLE_MS)
  t.equal((await valve.take()).text, 'OPEN')
  await valve.publish('barn/valve', OPEN)
  t.match(await garden.ended(command), { status: 'completed', response: { confirmedBy: 'report' } })

  await valve.end()
  const witness = await far.watch(['barn/valve/cmd'])
  await garden.send('barn', { valve: false })
  await witness.take()
  const [session] = await until(
    () => far.ok('GET', '/clients?search=valve'),
    ([each]) => !each.connected,
  )
  t.equal(session.queued, 0)
})
