import { once } from 'node:events'
import t from 'tap'
import { Bench, refusal, report, startBench, unread, until } from '../../router/commands/bench.js'
import { freePort } from '../../support/ports.js'
import { eachStore } from '../../support/server.js'

const BIOT = { dialect: 'biot' }

/** The routes of one session. */
function sessionOn(server, { sessionId }) {
  const path = `/sessions/${sessionId}`
  const read = () => server.ok('GET', path)
  const measurements = (query = '') => server.ok('GET', `${path}/measurements${query}`)
  return {
    path,
    measurements,
    status: async () => (await read()).status,
    stop: () => server.ok('DELETE', path),
    reaches: (status) => until(read, (now) => now.status === status),
    measured: (count) => until(measurements, (list) => list.length === count),
  }
}

eachStore(t, 'a session goes on across a restart of the server and of the device', async (t, start) => {
  const server = await start({ settings: { mqttPort: await freePort() } })
  const bench = new Bench(server)
  const device = await bench.add(BIOT)
  const made = await server.ok('POST', `/devices/${device.id}/sessions/monitor`, { measurementIntervalMs: 2000 })
  const session = sessionOn(server, made)
  const first = await bench.simulate(t, device)
  await session.reaches('active')
  await bench.pass(2)
  t.match(await session.measured(1), [{ data: { heartRate: Number } }])

  await Promise.all([once(first, 'subscribed'), server.restart()])
  t.equal(await session.status(), 'active')
  await bench.pass(2)
  await session.measured(2)

  await first.stop()
  const second = await bench.simulate(t, device)
  await second.receives(({ message }) => message.state.metadata?.context === made.context)
  await bench.pass(2)
  await session.measured(3)

  second.interrupt('monitor', 'A lead is off')
  await session.reaches('interrupted')
  second.resume('monitor')
  await bench.pass(2)
  await session.reaches('active')
  await session.stop()
  await session.reaches('stopped')
  t.strictSame(second.sessions, [])
  t.equal((await session.measurements()).length, 4)
})

const bench = await startBench(t)
const { server } = bench

/** A device that has been sent the start of a session, and has not answered. */
async function started(body = {}) {
  const device = await bench.add(BIOT)
  const filter = `$aws/things/${device.id}/shadow/name/monitor/update/delta`
  const client = await bench.listen(device, { filter })
  const reply = await server.request('POST', `/devices/${device.id}/sessions/monitor`, body)
  const { context } = reply.body
  const { delta, ...state } = (await client.take()).json.state
  const say = (reported) => report(client, device, 'monitor', reported)
  const measure = (data, metadata = { timestamp: bench.timeIn(0), context }) =>
    client.publish(`${device.id}/from-device/measurement`, { metadata, data })
  return { device, client, filter, reply, context, state, delta, say, measure, session: sessionOn(server, reply.body) }
}

const shadowOf = async ({ id }) => (await server.ok('GET', `/things/${id}/shadow?name=monitor`)).state

t.test('start and stop carry their content under state and state.delta, on the wire only', async (t) => {
  const body = { measurementIntervalMs: 500, data: { leads: 3 } }
  const { device, client, reply, context, state, delta, say, session } = await started(body)
  t.match(reply, { status: 201, body: { sessionId: String, context: String, status: 'starting' } })
  t.strictSame(state, {
    metadata: { context, state: 'SESSION_ACTIVE' },
    data: { _requiredMeasurementIntervalMilliseconds: 500, leads: 3 },
  })
  t.strictSame(delta, state)
  t.strictSame((await shadowOf(device)).desired, state)
  await say(state)
  t.equal(await session.status(), 'active')

  t.equal((await session.stop()).status, 'stopping')
  const stop = { metadata: { context, state: 'SESSION_IDLE', stopReason: null }, data: null }
  t.strictSame((await client.take()).json.state, { ...stop, delta: stop })
  t.strictSame((await shadowOf(device)).desired, { metadata: { context, state: 'SESSION_IDLE' } })
  await say(state)
  t.equal(await session.status(), 'stopping', 'a repeated ack of the start does not revive it')
  await say(stop)
  t.equal(await session.status(), 'stopped')
  t.strictSame(await unread(client), [])
})

t.test('a stopReason interrupts a session, until a measurement or the clearing of the reason', async (t) => {
  const { device, client, state, say, measure, session } = await started()
  await say(state)
  await say({ metadata: { stopReason: 'A lead is off' } })
  t.match(await server.ok('GET', session.path), { status: 'interrupted', stopReason: 'A lead is off' })
  t.equal((await shadowOf(device)).desired.metadata.state, 'SESSION_ACTIVE')
  await measure({ bpm: 70 })
  t.equal(await session.status(), 'active')
  await say({ data: { leads: 2 } })
  t.equal(await session.status(), 'active', 'the reason left in the shadow is not reported anew')
  await say({ metadata: { stopReason: 'A lead is off' } })
  t.equal(await session.status(), 'interrupted')
  await say({ metadata: { stopReason: null } })
  t.equal(await session.status(), 'active')
  t.strictSame(await unread(client), [], 'no report causes a delta')
})

t.test("measurements are listed newest first and paged, and only the device's readable ones count", async (t) => {
  const { device, client, context, measure, session } = await started()
  for (const bpm of [70, 71, 72]) await measure({ bpm })
  t.equal(await session.status(), 'active', 'a measurement is as good as an ack')
  const other = await started()
  const forged = { metadata: { timestamp: bench.timeIn(0), context }, data: { bpm: 0 } }
  await other.measure(forged.data, forged.metadata)
  await (await server.connect()).publish(`${device.id}/from-device/measurement`, forged)
  await measure({ bpm: 0 }, { context: 'unknown' })
  await client.publish(`${device.id}/from-device/measurement`, '{"metadata')

  const { body, headers } = await server.request('GET', `${session.path}/measurements?limit=2`)
  t.hasStrict(body, [{ timestamp: bench.timeIn(0), data: { bpm: 72 } }, { data: { bpm: 71 } }])
  t.equal(headers['x-total-count'], '3')
  t.hasStrict(await session.measurements('?limit=2&page=2'), [{ data: { bpm: 70 } }])
  t.strictSame(await other.session.measurements(), [])
  t.match((await bench.view(device)).problems[0], { message: /JSON/ })
})

t.test('reports and measurements that come back to back count in their order', async (t) => {
  const { state, say, measure, session } = await started()
  const interrupt = () => say({ metadata: { stopReason: 'A lead is off' } })
  await Promise.all([measure({ bpm: 70 }), interrupt()])
  t.equal(await session.status(), 'interrupted')
  await say(state)
  await Promise.all([interrupt(), measure({ bpm: 71 })])
  t.equal(await session.status(), 'active')
})

t.test('a measurement that is sent again counts once, and a late one takes its place by its own time', async (t) => {
  const { context, measure, session } = await started()
  for (const bpm of [70, 71, 72, 73, 74, 71]) await measure({ bpm })
  await measure({ bpm: 69 }, { context, timestamp: bench.timeIn(-5) })
  await bench.pass(1)
  for (const bpm of [75, 75]) await measure({ bpm }, { context })
  t.strictSame(
    (await session.measurements()).map(({ data }) => data.bpm),
    [75, 75, 74, 73, 72, 71, 70, 69],
  )
})

t.test('a session and a command take turns with a shadow of the same name', async (t) => {
  const { device, client, session } = await started()
  const command = await bench.send(device, 'monitor')
  t.strictSame(await unread(client), [])
  await session.stop()
  const states = (await client.takeMany(2)).map(({ json }) => json.state.metadata.state)
  t.strictSame(states, ['SESSION_IDLE', 'ACTIVE'])
  await bench.reaches(command, 'delivered')
  t.match(await server.request('POST', `/devices/${device.id}/sessions/monitor`, {}), refusal(409))
})

t.test('a stop that the device missed reaches it when it is back, and the start does not', async (t) => {
  const { device, client, filter, state, say, session } = await started()
  await say(state)
  await client.drop()
  await bench.shows(device, ({ online }) => !online)
  await session.stop()
  await server.restart({ downFor: 1000 })
  t.equal(await session.status(), 'stopping')
  const back = await bench.listen(device, { filter })
  const { metadata, data } = (await back.take()).json.state
  t.equal(metadata.state, 'SESSION_IDLE')
  await report(back, device, 'monitor', { metadata, data })
  t.equal(await session.status(), 'stopped')
  t.strictSame(await unread(await bench.listen(device, { filter })), [])
})

t.test('a usage name runs one session at a time, and the next one starts afresh', async (t) => {
  const { device, client, context, state, say, session } = await started()
  const start = () => server.request('POST', `/devices/${device.id}/sessions/monitor`, {})
  t.match(await start(), refusal(409))
  await say(state)
  await session.stop()
  await say({ metadata: (await client.take()).json.state.metadata, data: null })
  const { body: next } = await start()
  t.not(next.context, context)
  t.hasStrict((await client.take()).json.state, { metadata: { context: next.context }, data: state.data })
  await say(state)
  t.equal(await sessionOn(server, next).status(), 'starting', 'the old context acknowledges nothing')
  t.hasStrict(await server.ok('GET', '/sessions?limit=2'), [{ sessionId: next.sessionId }, { context }])
})

t.test('a bad request for a session is refused with its cause', async (t) => {
  const [biot, deiot] = [await bench.add(BIOT), await bench.add()]
  const post = (id, name, body, options) => server.request('POST', `/devices/${id}/sessions/${name}`, body, options)
  t.match(await post(deiot.id, 'monitor', {}), refusal(400, /biot/))
  t.match(await post('nobody', 'monitor', {}), refusal(404))
  t.match(await post(biot.id, 'environmentData', {}), refusal(400))
  t.match(await post(biot.id, 'a%20b', {}), refusal(400))
  t.match(await post(biot.id, 'monitor', { measurementIntervalMs: 0 }), refusal(400, /measurementIntervalMs/))
  t.match(await post(biot.id, 'monitor', { interval: 5 }), refusal(400, /interval/))
  const viewer = await server.addUser('vera', 'viewer')
  t.match(await post(biot.id, 'monitor', {}, viewer), refusal(403))
  const { session } = await started()
  t.match(await server.request('DELETE', session.path, undefined, viewer), refusal(403))
  t.match(await server.request('GET', '/sessions/unknown/measurements'), refusal(404))
})

t.test('stopped sessions and old measurements go with the retention, and a running session stays', async (t) => {
  const [running, ended] = [await started(), await started()]
  await running.measure({ bpm: 70 })
  await ended.session.stop()
  await ended.say({ metadata: (await ended.client.take()).json.state.metadata })
  await bench.pass(31 * 86_400)
  await running.measure({ bpm: 71 })
  t.strictSame(
    (await running.session.measurements()).map(({ data }) => data),
    [{ bpm: 71 }],
  )
  t.match(await server.request('GET', ended.session.path), refusal(404))
})
