import t from 'tap'
import { report, startBench, statusesOf, unread } from '../../router/commands/bench.js'

const BIOT = { dialect: 'biot' }
const COMPLETED = { metadata: { completionState: 'COMPLETED' } }

const bench = await startBench(t)
const { server } = bench
const shadowOf = async ({ id }, name) => (await server.ok('GET', `/things/${id}/shadow?name=${name}`)).state

/** A device with a `calibrate` command delivered, and the state that it was sent. */
async function started(body = { level: 1 }) {
  const device = await bench.add(BIOT)
  const client = await bench.listen(device, { filter: `$aws/things/${device.id}/shadow/name/calibrate/update/delta` })
  const command = await bench.deliver(device, client, 'calibrate', body)
  const say = (reported) => report(client, device, 'calibrate', reported)
  return { device, client, command, say, state: command.message.json.state }
}

t.test('a biot command is a delta on the shadow of its type, and completion clears desired', async (t) => {
  const { device, client, command, say, state } = await started()
  t.strictSame(state, { metadata: { context: state.metadata.context, state: 'ACTIVE' }, data: { level: 1 } })
  t.match(command.message.json, { version: Number, timestamp: Number, state: { metadata: { context: String } } })
  t.strictSame((await shadowOf(device, 'calibrate')).desired, state)
  await say(state)
  t.equal(await bench.statusOf(command), 'acknowledged')
  await say(COMPLETED)
  t.equal(await bench.statusOf(command), 'completed')
  t.equal((await shadowOf(device, 'calibrate')).desired, undefined)
  t.strictSame(await unread(client), [])
})

t.test("the device's own reports cause no delta, even when they leave a difference", async (t) => {
  const { client, command, say, state } = await started()
  await say({ metadata: { context: state.metadata.context } })
  await say({ data: { level: 0.5 } })
  t.equal(await bench.statusOf(command), 'acknowledged')
  await say({ metadata: { completionState: 'ABORTED', errorMessage: 'The lid is open' } })
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'device_error', message: /lid is open/ } })
  t.strictSame(await unread(client), [])
})

t.test('the same command again is a whole message, and the old completionState does not end it', async (t) => {
  const { device, client, say, state } = await started({ level: 1, fast: true })
  await say(state)
  await say(COMPLETED)
  const again = await bench.deliver(device, client, 'calibrate', { level: 1 })
  const { metadata, data } = again.message.json.state
  t.strictSame([metadata.state, data], ['ACTIVE', { level: 1 }])
  t.not(metadata.context, state.metadata.context)
  t.equal((await shadowOf(device, 'calibrate')).reported, undefined)
  await say(state)
  t.equal(await bench.statusOf(again), 'delivered', 'the old context acknowledges nothing')
  await say({ metadata: { ...state.metadata, ...COMPLETED.metadata } })
  t.equal(await bench.statusOf(again), 'delivered', 'and completes nothing')
  await say({ metadata, data })
  t.equal(await bench.statusOf(again), 'acknowledged')
})

t.test('one command of a type is open at a time, and other types do not wait for it', async (t) => {
  const { device, client, command, say } = await started()
  const next = await bench.send(device, 'calibrate', { level: 2 })
  await client.subscribe(`$aws/things/${device.id}/shadow/name/beep/update/delta`)
  await bench.deliver(device, client, 'beep')
  t.equal(await bench.statusOf(next), 'queued')
  await say(COMPLETED)
  t.equal(await bench.statusOf(command), 'completed', 'a result needs no ack')
  t.strictSame((await client.take()).json.state.data, { level: 2 })
  await bench.reaches(next, 'delivered')
  t.strictSame((await shadowOf(device, 'calibrate')).desired.data, { level: 2 })
})

t.test('cancelling sends IDLE, and the ack of that is no answer to the next command', async (t) => {
  const { device, client, command, say, state } = await started()
  await say(state)
  const next = await bench.send(device, 'calibrate', { level: 2 })
  await bench.cancel(command)
  const [stop, start] = (await client.takeMany(2)).map(({ json }) => json.state)
  t.strictSame(stop.metadata, { context: state.metadata.context, state: 'IDLE' })
  t.equal(start.metadata.state, 'ACTIVE')
  await bench.reaches(next, 'delivered')
  await say(stop)
  t.strictSame([await bench.statusOf(command), await bench.statusOf(next)], ['cancelled', 'delivered'])
  t.strictSame(await unread(client), [])
})

t.test('cancelling a command that still waits does not stop the one that runs', async (t) => {
  const { device, client, state } = await started()
  await bench.cancel(await bench.send(device, 'calibrate'))
  t.strictSame(await unread(client), [])
  t.strictSame((await shadowOf(device, 'calibrate')).desired, state)
})

t.test('a retry repeats the context, giving up sends IDLE, and a late result still counts', async (t) => {
  const { client, command, say, state } = await started({ level: 1, options: { retry: { count: 1, interval: 5 } } })
  await bench.pass(30)
  await bench.pass(5)
  t.strictSame((await client.take()).json.state, state)
  await bench.reaches(command, 'delivered')
  await bench.pass(30)
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'timeout' } })
  t.match((await client.take()).json.state.metadata, { state: 'IDLE' })
  await say(COMPLETED)
  t.equal(await bench.statusOf(command), 'completed')
})

t.test('a command that expired in flight is not left in the shadow for the device to find', async (t) => {
  const device = await bench.add(BIOT)
  const filter = `$aws/things/${device.id}/shadow/name/calibrate/update/delta`
  const client = await bench.listen(device, { filter, autoAck: false })
  const command = await bench.send(device, 'calibrate', { options: { expireAfter: 10 } })
  await client.take()
  await client.drop()
  await bench.reaches(command, 'queued')
  await bench.pass(10)
  t.equal(await bench.statusOf(command), 'expired')
  t.not((await shadowOf(device, 'calibrate')).desired?.metadata.state, 'ACTIVE')
})

t.test('an unknown completionState changes nothing, and shows in the problems', async (t) => {
  const { device, command, say } = await started()
  await say({ metadata: { completionState: 'DONE' } })
  t.equal(await bench.statusOf(command), 'delivered')
  t.match((await bench.view(device)).problems, [{ message: /completionState/ }])
})

t.test("a user's report on the shadow is no answer", async (t) => {
  const { device, command } = await started()
  await server.ok('POST', `/things/${device.id}/shadow?name=calibrate`, { state: { reported: COMPLETED } })
  await report(await server.connect(), device, 'calibrate', COMPLETED)
  t.equal(await bench.statusOf(command), 'delivered')
})

t.test('a payload that no shadow can hold is refused at once', async (t) => {
  const { id } = await bench.add(BIOT)
  const post = async (body) => (await server.request('POST', `/devices/${id}/commands/calibrate`, body)).status
  t.equal(await post({ list: [null] }), 400)
  t.equal(await post({ text: 'x'.repeat(70_000) }), 413)
})

t.test("a biot device's other shadows behave as usual", async (t) => {
  const device = await bench.add(BIOT)
  const client = await bench.listen(device, { filter: `$aws/things/${device.id}/shadow/name/settings/update/delta` })
  await server.ok('POST', `/things/${device.id}/shadow?name=settings`, { state: { desired: { a: 1, b: 2 } } })
  await report(client, device, 'settings', { a: 1 })
  t.strictSame((await client.takeMany(2))[1].json.state, { b: 2 })
})

t.test('the shadow environmentData tells a device its topics', async (t) => {
  const device = await bench.add({ id: 'told', ...BIOT })
  const topic = '$aws/things/told/shadow/name/environmentData/get'
  const client = await bench.listen(device, { filter: `${topic}/+` })
  await client.publish(topic)
  t.strictSame((await client.take()).json.state?.desired, {
    topics: {
      MEASUREMENT: { publish: 'told/from-device/measurement' },
      STATUS: { publish: 'told/from-device/status', subscribe: 'told/to-device/status' },
    },
  })
})

t.test('the biot simulator runs commands of one type in turn, each once', async (t) => {
  const device = await bench.add(BIOT)
  const queued = []
  for (const body of [{}, {}, { abort: 'No patient' }]) queued.push(await bench.send(device, 'calibrate', body))
  const simulator = await bench.simulate(t, device)
  t.match((await bench.reaches(queued[2], 'failed')).failure, { message: /No patient/ })
  for (const command of queued.slice(0, 2)) {
    t.strictSame(statusesOf(await bench.read(command)).slice(-2), ['acknowledged', 'completed'])
  }
  const reading = await simulator.sendTelemetry()
  t.strictSame((await bench.view(device)).state, reading)
  t.equal(simulator.received.filter(({ topic }) => topic.includes('/calibrate/')).length, 3)
})
