import t from 'tap'
import { answer, startBench, statusesOf, unread } from '../../router/commands/bench.js'

const bench = await startBench(t)
const { server } = bench

t.test('a deiot command is its payload and commandId, on the topic of its type', async (t) => {
  const [device, client] = await bench.online()
  const { commandId, message } = await bench.deliver(device, client, 'config', { mode: 'eco', nested: { a: [1] } })
  t.hasStrict(message, { topic: `default/devices/${device.id}/commands/config`, qos: 1, retain: false })
  t.strictSame(message.json, { mode: 'eco', nested: { a: [1] }, commandId })
})

t.test('a deiot device on commands/# is never sent its own answers, though a watcher sees them', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config')
  const watcher = await server.watch(`default/devices/${device.id}/commands/#`)
  await answer(client, command, 'ack', 'received')
  await answer(client, command, 'response', 'success')
  const topic = `default/devices/${device.id}/commands/ack`
  await client.publish(topic, { commandId: 'cmd_unknown', status: 'received' }, { retain: true })
  t.equal((await watcher.takeMany(3)).length, 3)
  t.strictSame(await unread(client), [])
  t.strictSame(await unread(await bench.listen(device)), [], 'nor one that it retained')
})

t.test('the deiot simulator works with each of its habits', async (t) => {
  const device = await bench.add()
  const queued = await bench.send(device, 'update', { version: '2.0.0' })
  const simulator = await bench.simulate(t, device)
  t.strictSame((await bench.reaches(queued, 'completed')).response, { firmware: '2.0.0' })

  const config = await bench.run(device, 'config', { mode: 'eco' })
  t.strictSame(statusesOf(config).slice(-2), ['acknowledged', 'completed'], 'an ack and a result back to back')
  t.equal(simulator.settings.mode, 'eco')
  t.match(
    await bench.run(device, 'dance'),
    { status: 'failed', failure: { code: 'device_error', message: /cannot dance/ } },
    'a result with no ack',
  )
  t.equal((await bench.run(device, 'reboot', { options: { completeOn: 'ack' } })).status, 'completed', 'only an ack')
  const reading = await simulator.sendTelemetry()
  t.hasStrict(await bench.view(device), { state: reading })
  t.strictSame((await bench.view(device)).problems, [])
  t.equal(simulator.received.length, 4)
})

t.test('a simulator with a wrong token does not start', (t) =>
  t.rejects(bench.simulate(t, { id: 'nobody', token: 'wrong', dialect: 'deiot' }), /refused/i),
)

t.test("a user's own publish reaches the device untracked", async (t) => {
  const [device, client] = await bench.online()
  await (await server.connect()).publish(`default/devices/${device.id}/commands/config`, { mode: 'eco' })
  t.strictSame((await client.take()).json, { mode: 'eco' })
  t.strictSame(await server.ok('GET', `/devices/${device.id}/commands/history`), [])
})
