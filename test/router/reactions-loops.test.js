import t from 'tap'
import { HOUR } from '../../dist/common/clock.js'
import { Store } from '../../dist/persistence/store.js'
import { Bench, until } from './commands/bench.js'
import { startReactions } from './reactions-support.js'

const publish = (topic, payload = '') => ({ publish: { topic, payload } })

t.test('what a reaction publishes reaches subscribers, but neither itself nor another reaction', async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const reactions = [
    await add({ topic: 'loop/#' }, publish('loop/own')),
    await add({ topic: 'loop/a' }, publish('loop/b')),
    await add({ topic: 'loop/b' }, publish('loop/a')),
  ]
  const client = await server.watch('loop/#')
  await client.publish('loop/a')
  t.strictSame((await client.takeMany(3)).map(({ topic }) => topic).sort(), ['loop/a', 'loop/b', 'loop/own'])
  t.strictSame(await finalCounts(...reactions), [1, 1, 0])
})

t.test('a QoS 2 message that comes again, its receipt never stored, fires each reaction once', async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const reactions = [await add({ topic: 'door' }), await add({ topic: 'door' })]
  const session = { clientId: 'sensor', clean: false }
  const { commit } = Store.prototype
  Store.prototype.commit = function (change) {
    if (!change.writes.some(({ key }) => key.endsWith('/r/7'))) return commit.call(this, change)
    Store.prototype.commit = commit
    return Promise.reject(new Error('The receipt is lost'))
  }
  const first = await server.connect(session)
  first.fire('door', 'open', { qos: 2, messageId: 7 })
  await first.closed
  const send = async (dup) => (await server.connect(session)).publish('door', 'open', { qos: 2, messageId: 7, dup })
  await server.restart()
  await send(true)
  t.strictSame(await finalCounts(...reactions), [1, 1])
  await send(false)
  t.strictSame(await finalCounts(...reactions), [2, 2], 'a new message may have the same packet id')
})

t.test("the replies to a reaction's shadow update trigger nothing", async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const update = publish('$aws/things/lamp/shadow/update', { state: { desired: { on: true } } })
  const reactions = []
  for (const level of ['accepted', 'documents', 'delta']) {
    reactions.push(await add({ topic: `$aws/things/lamp/shadow/update/${level}` }, update))
  }
  const watcher = await server.watch('$aws/things/lamp/shadow/update/accepted')
  await server.ok('POST', '/things/lamp/shadow', { state: { desired: { on: false } } })
  await watcher.takeMany(4)
  t.strictSame(await finalCounts(...reactions), [1, 1, 1])
  t.has(await server.ok('GET', '/things/lamp/shadow'), { version: 4, state: { desired: { on: true } } })
})

t.test("a schedule's publish triggers a reaction, unless a reaction made the schedule", async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const request = { publishTopic: 'tick', executeAt: '2020-01-01', operation: { module: 'again' } }
  const reaction = await add({ topic: 'tick' }, publish('cmd/neo/schedule/req', request))
  const watcher = await server.watch('tick')
  await server.ok('POST', '/schedules', { schedule: { time: '2027-03-01 13:00' }, ...publish('tick') })
  await server.clock.advance(HOUR)
  t.equal((await watcher.takeMany(2))[1].text, '{"module":"again"}')
  t.strictSame(await finalCounts(reaction), [1])
})

for (const [dialect, topic, type] of [
  ['deiot', 'default/devices/+/commands/#', 'config'],
  ['cococo', 'd/+/#', 'config'],
  ['neo', 'cmd/neo/+/#', 'neopolitan.open'],
  ['biot', '$aws/things/+/shadow/name/config/#', 'config'],
  ['aws', '$aws/things/+/jobs/#', 'config'],
]) {
  t.test(`neither a reaction's command nor a ${dialect} device's answers to it trigger a reaction`, async (t) => {
    const { server, add, finalCounts } = await startReactions(t)
    const bench = new Bench(server)
    const device = await bench.add({ dialect })
    const simulator = await bench.simulate(t, device)
    await bench.run(device, type)
    const command = { deviceId: device.id, type }
    // Some devices send telemetry on the topic of their answers.
    const condition = dialect === 'cococo' ? { field: 'command_type', operator: '!=', value: '' } : undefined
    const reactions = [await add({ topic: 'start' }, { command }), await add({ topic, condition }, { command })]
    await (await server.connect()).publish('start')
    await until(
      () => server.ok('GET', '/commands?status=completed'),
      (completed) => completed.length >= 2,
    )
    await simulator.stop()
    t.strictSame(await finalCounts(...reactions), [1, 0])
  })
}

t.test("the answer to a user's command does trigger a reaction, once", async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const bench = new Bench(server)
  const device = await bench.add()
  const simulator = await bench.simulate(t, device)
  const reaction = await add({ topic: 'default/devices/+/commands/response' }, { command: { type: 'config' } })
  await bench.run(device, 'config')
  await until(
    () => server.ok('GET', '/commands?status=completed'),
    (completed) => completed.length >= 2,
  )
  await simulator.stop()
  t.strictSame(await finalCounts(reaction), [1])
})

t.test("a device's answer to what a reaction published on its command topic triggers nothing", async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const device = await server.watch('cmd/neo/pi/req', { as: await server.addDevice({ id: 'pi', dialect: 'neo' }) })
  const operation = publish('cmd/neo/pi/req', { module: 'print' })
  const reactions = [await add({ topic: 'start' }, operation), await add({ topic: 'cmd/neo/pi/#' }, operation)]
  await (await server.connect()).publish('start')
  await device.take()
  await device.publish('cmd/neo/pi/res', { commandResponse: 'done' })
  t.strictSame(await finalCounts(...reactions), [1, 0])
})
