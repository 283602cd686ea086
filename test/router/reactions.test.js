import t from 'tap'
import { HOUR, SECOND } from '../../dist/common/clock.js'
import { eachStore } from '../support/server.js'
import { ALARM, HOT, pathOf, startReactions } from './reactions-support.js'

const WHEN_HOT = { topic: 'rooms/+', condition: HOT }

/** Publishes each message in turn, a number as a temperature, and gives the alarms that each one caused. */
async function alarmsAfter(server, topic, ...messages) {
  const client = await server.watch('alarm')
  const counts = []
  for (const message of messages) {
    await client.publish(topic, typeof message === 'number' ? { temperature: message } : message)
    await client.sync()
    counts.push(client.received.splice(0).length)
  }
  return counts
}

t.test('a condition fires when it turns true, on each topic by itself', async (t) => {
  const { server, add, read } = await startReactions(t)
  const reaction = await add(WHEN_HOT)
  t.has(reaction, { status: 'active', fireCount: 0, lastFiredAt: null, lastFailure: null })
  t.strictSame(await alarmsAfter(server, 'rooms/a', 70, 75, 76, 90, 75, 80), [0, 0, 1, 0, 0, 1])
  t.strictSame(await alarmsAfter(server, 'rooms/b', 80, 70), [1, 0], 'a first message can be the crossing')
  t.strictSame(await alarmsAfter(server, 'rooms/a', 81), [0])
  t.has(await read(reaction), { fireCount: 3, lastFiredAt: '2027-03-01T12:00:00.000Z', lastFailure: null })
})

t.test('a message without the field changes nothing, and a number may come as text', async (t) => {
  const { server, add } = await startReactions(t)
  await add(WHEN_HOT)
  const others = [{ humidity: 1 }, 'not JSON', '', 'null', Buffer.from([0xff, 0xfe])]
  t.strictSame(await alarmsAfter(server, 'rooms/a', ...others, { temperature: '80.5' }), [0, 0, 0, 0, 0, 1])
  t.strictSame(await alarmsAfter(server, 'rooms/a', ...others, 80), [0, 0, 0, 0, 0, 0])
})

t.test('without a condition each matching message fires, and no other does', async (t) => {
  const { server, add } = await startReactions(t)
  await (await server.connect()).publish('doors/old', 'open', { retain: true })
  const reaction = await add({ topic: 'doors/+' })
  t.strictSame(await alarmsAfter(server, 'doors/front', 'open', 'open', ''), [1, 1, 1])
  t.strictSame(await alarmsAfter(server, 'doors/front/lock', 'open'), [0])
  t.has(
    await server.ok('GET', '/reactions'),
    [{ reactionId: reaction.reactionId, fireCount: 3 }],
    'nor an old retained one',
  )
})

eachStore(t, 'a burst of readings fires once for each crossing', async (t, start) => {
  const { server, add, finalCounts } = await startReactions(t, start)
  const reaction = await add(WHEN_HOT)
  const client = await server.watch('alarm')
  await Promise.all(Array.from({ length: 100 }, (_, n) => client.publish('rooms/a', { temperature: n % 5 ? 80 : 70 })))
  await client.takeMany(20)
  t.strictSame(await finalCounts(reaction), [20])
})

t.test('a cooldown holds for its topic, and uses up a crossing that falls into it', async (t) => {
  const { server, add } = await startReactions(t)
  await add(WHEN_HOT, { ...ALARM, cooldown: 60 })
  t.strictSame(await alarmsAfter(server, 'rooms/a', 80, 70, 80), [1, 0, 0])
  t.strictSame(await alarmsAfter(server, 'rooms/b', 80), [1])
  await server.clock.advance(60 * SECOND - 1)
  t.strictSame(await alarmsAfter(server, 'rooms/a', 70, 80), [0, 0])
  await server.clock.advance(1)
  t.strictSame(await alarmsAfter(server, 'rooms/a', 80, 70, 80), [0, 0, 1])
  await server.clock.jump(-HOUR)
  t.strictSame(await alarmsAfter(server, 'rooms/a', 70, 80), [0, 1], 'a step back of the clock does not stretch it')
})

eachStore(t, 'a reaction, its crossings, its cooldown and its count survive a restart', async (t, start) => {
  const { server, add, read } = await startReactions(t, start)
  const hot = await add(WHEN_HOT)
  await add({ topic: 'bell' }, { ...ALARM, cooldown: 60 })
  await alarmsAfter(server, 'rooms/a', 80)
  t.strictSame(await alarmsAfter(server, 'bell', '', ''), [1, 0])
  const before = await read(hot)
  await server.restart({ downFor: 59 * SECOND })
  t.strictSame(await read(hot), before)
  t.strictSame(await alarmsAfter(server, 'bell', ''), [0])
  await server.clock.advance(48 * HOUR)
  t.strictSame(await alarmsAfter(server, 'bell', ''), [1])
  t.strictSame(await alarmsAfter(server, 'rooms/a', 80, 70, 80), [0, 0, 1])
})

t.test('a reaction is paused, resumed, changed, listed and deleted', async (t) => {
  const { server, add } = await startReactions(t)
  const made = await server.request('POST', '/reactions', { name: 'First', when: WHEN_HOT, ...ALARM })
  t.has(made, { status: 201, body: { name: 'First', when: WHEN_HOT, cooldown: 0, ...ALARM, createdBy: 'admin' } })
  const path = pathOf(made.body)
  await add({ topic: 'unused' })
  t.has(await server.ok('GET', '/reactions'), [{ name: 'Test' }, { name: 'First' }])
  await alarmsAfter(server, 'rooms/a', 80)

  await server.ok('PATCH', path, { name: 'Renamed' })
  t.strictSame(await alarmsAfter(server, 'rooms/a', 80), [0], 'a new name keeps what it remembers')
  t.has(await server.ok('PATCH', path, { status: 'paused' }), { status: 'paused', name: 'Renamed' })
  t.strictSame(await alarmsAfter(server, 'rooms/a', 70, 80), [0, 0])
  await server.ok('PATCH', path, { status: 'active' })
  t.strictSame(await alarmsAfter(server, 'rooms/a', 80), [1], 'it resumes afresh')
  await server.ok('PATCH', path, { when: { topic: 'halls/+' }, cooldown: 5 })
  t.strictSame(await alarmsAfter(server, 'rooms/b', 80), [0])
  t.strictSame(await alarmsAfter(server, 'halls/a', 0, 0), [1, 0])

  await server.ok('DELETE', path)
  t.strictSame(await alarmsAfter(server, 'halls/b', 0), [0])
  t.has(await server.request('GET', path), { status: 404, body: { error: { code: 'unknown_reaction' } } })
})

t.test('a command with no target goes to the device that the message is from or about', async (t) => {
  const { server, add, shows } = await startReactions(t)
  const pump = await server.addDevice({ id: 'pump', topics: { publish: ['site/alert'] } })
  await server.addDevice({ id: 'fan', groups: ['coolers'] })
  const admin = await server.connect()
  let device
  const cases = [
    [
      '$aws/events/presence/connected/+',
      async () => (device = await server.connect({ as: pump, clientId: 'c-17' })),
      'pump',
    ],
    ['default/devices/+/telemetry/#', () => device.publish('default/devices/pump/telemetry/t', {}), 'pump'],
    ['site/alert', () => device.publish('site/alert', { deviceId: 'fan' }), 'pump'],
    ['default/devices/+/telemetry/#', () => admin.publish('default/devices/fan/telemetry/t', {}), 'fan'],
    [
      '$aws/things/+/shadow/update/accepted',
      () => server.ok('POST', '/things/fan/shadow', { state: { reported: { a: 1 } } }),
      'fan',
    ],
    ['site/alert', () => device.publish('site/alert'), 'fan', { deviceId: 'fan' }],
    ['site/alert', () => device.publish('site/alert'), 'fan', { group: 'coolers' }],
    ['$aws/events/presence/disconnected/+', () => device.drop(), 'pump'],
  ]
  for (const [n, [topic, cause, deviceId, target]] of cases.entries()) {
    const reaction = await add({ topic }, { command: { type: `case${n}`, ...target } })
    await cause()
    await shows(reaction, ({ fireCount }) => fireCount > 0)
    const commands = await server.ok('GET', `/commands?type=case${n}`)
    t.strictSame(
      commands.map((command) => command.deviceId),
      [deviceId],
      topic,
    )
    await server.ok('DELETE', pathOf(reaction))
  }
})

t.test('a reaction that fails shows when and why, and holds up no other', async (t) => {
  const { server, add, shows } = await startReactions(t)
  const aimless = await add({ topic: 'bell' }, { command: { type: 'ping' } })
  const orphan = await add({ topic: 'bell' }, ALARM, await server.addUser('olga', 'operator'))
  await add({ topic: 'bell' })
  await server.ok('DELETE', '/users/olga')
  t.strictSame(await alarmsAfter(server, 'bell', ''), [1])
  await server.restart()
  const failed = (reaction) => shows(reaction, ({ lastFailure }) => lastFailure)
  t.match(await failed(aimless), {
    fireCount: 0,
    lastFiredAt: null,
    lastFailure: { timestamp: '2027-03-01T12:00:00.000Z', code: 'unknown_device', message: /no target/ },
  })
  t.match((await failed(orphan)).lastFailure, { code: 'forbidden', message: /olga/ })
})

t.test('a bad reaction is refused with its cause, and a viewer only reads', async (t) => {
  const { server, add } = await startReactions(t)
  const good = { name: 'Good', when: WHEN_HOT, ...ALARM }
  for (const [change, message, status = 400] of [
    [{ name: undefined }, /name/],
    [{ when: { topic: 'a/#/b' } }, /when\.topic/],
    [{ when: { topic: 'a', condition: { ...HOT, operator: '=>' } } }, /operator.*>=/],
    [{ cooldown: -1 }, /cooldown/],
    [{ coolDown: 1 }, /coolDown/],
    [{ publish: undefined }, /"publish" or "command"/],
    [{ publish: { topic: '$SYS/a', payload: '' } }, /may not publish/, 403],
    [{ publish: undefined, command: { deviceId: 'nobody', type: 'ping' } }, /nobody/, 404],
  ]) {
    t.match(await server.request('POST', '/reactions', { ...good, ...change }), {
      status,
      body: { error: { message } },
    })
  }
  const reaction = await add(WHEN_HOT)
  const viewer = await server.addUser('vera', 'viewer')
  t.equal((await server.request('POST', '/reactions', good, viewer)).status, 403)
  t.equal((await server.request('PATCH', pathOf(reaction), { status: 'paused' }, viewer)).status, 403)
  t.equal((await server.request('DELETE', pathOf(reaction), undefined, viewer)).status, 403)
  t.strictSame(await server.ok('GET', '/reactions', undefined, viewer), [reaction])
})
