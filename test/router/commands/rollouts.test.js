import t from 'tap'
import { startPair } from '../../cluster/support.js'
import { redisMissing } from '../../support/redis.js'
import { answer, refusal, startBench, unread, until } from './bench.js'

const PATIENT = { timeout: 86_400 }
const shared = await startBench(t)

/** Sends a batch to new devices, which listen on `benches` in turn. The last `offline` of them do not. */
async function roll(count, rollout, { benches = [shared], options = PATIENT, offline = 0, token } = {}) {
  const [{ server }] = benches
  const devices = []
  while (devices.length < count) devices.push(await benches[0].add())
  const listen = (device, index) => benches[index % benches.length].listen(device)
  const clients = await Promise.all(devices.slice(0, count - offline).map(listen))
  const body = { deviceIds: devices.map(({ id }) => id), type: 'flash', options, rollout }
  const { batchId, results } = await server.ok('POST', '/devices/batch/commands', body, { token })
  const path = `/batches/${batchId}`
  const read = () => server.ok('GET', path)
  return {
    ...{ devices, clients, results, path, read },
    end: (index, status = 'success') => answer(clients[index], results[index], 'response', status),
    /** Waits for these counts, and asserts that they are all. */
    async has(t, counts) {
      const batch = await until(read, (now) => Object.entries(counts).every(([key, n]) => now.counts[key] === n))
      t.strictSame(batch.counts, counts)
      return batch
    },
  }
}

t.test('only so many are in flight, and expireAfter starts with the turn', async (t) => {
  const batch = await roll(4, { maxInFlight: 2 }, { options: { ...PATIENT, expireAfter: 60 }, offline: 1 })
  t.match(await batch.has(t, { delivered: 2, queued: 2 }), {
    state: 'running',
    awaitingTurn: 2,
    rollout: { maxInFlight: 2 },
  })
  await shared.pass(3600)
  t.same(await unread(batch.clients[2]), [])
  t.match(await shared.read(batch.results[2]), { status: 'queued', awaitsTurn: true })
  await batch.end(0)
  await batch.has(t, { completed: 1, delivered: 2, queued: 1 })
  await batch.end(1, 'error')
  await until(batch.read, ({ awaitingTurn }) => awaitingTurn === 0)
  await batch.end(2)
  await shared.pass(59)
  await batch.has(t, { completed: 2, failed: 1, queued: 1 })
  await shared.pass(1)
  t.match(await batch.has(t, { completed: 2, failed: 1, expired: 1 }), { state: 'finished', done: true })
  t.match(await shared.server.request('DELETE', batch.path), refusal(409))
})

t.test('turns keep their pace from the scheduled time on, and downtime earns no burst', async (t) => {
  const batch = await roll(5, { perMinute: 2 }, { offline: 5, options: { scheduledTime: shared.timeIn(100) } })
  const waiting = []
  for (const seconds of [99, 1, 29, 1]) {
    await shared.pass(seconds)
    waiting.push((await batch.read()).awaitingTurn)
  }
  await shared.server.restart({ downFor: 600_000 })
  waiting.push((await batch.read()).awaitingTurn)
  await shared.pass(30)
  t.same([...waiting, (await batch.read()).awaitingTurn], [5, 4, 4, 3, 2, 1])
})

t.test('failures abort it before another turn is given, and what is out runs on', async (t) => {
  const batch = await roll(6, { maxInFlight: 2, abort: { failedPercent: 50, minEnded: 2 } })
  await batch.has(t, { delivered: 2, queued: 4 })
  await batch.end(0, 'error')
  t.equal((await batch.has(t, { failed: 1, delivered: 2, queued: 3 })).state, 'running')
  await batch.end(1)
  const aborted = await batch.has(t, { failed: 1, completed: 1, delivered: 1, cancelled: 3 })
  t.match(aborted, { state: 'aborted', done: false, note: /1 of 2 failed/ })
  await batch.end(2)
  t.match(await shared.server.ok('DELETE', batch.path), { state: 'aborted', done: true })
  t.same(await unread(batch.clients[3]), [])
})

t.test('any batch can be cancelled, by its sender or an operator', async (t) => {
  const { server } = shared
  await server.ok('PATCH', '/workspace/roles/fitter/permissions', { commands: { '*': { allowed: true } } })
  const batch = await roll(3, undefined, { offline: 2 })
  await batch.has(t, { delivered: 1, queued: 2 })
  t.match(await server.request('DELETE', batch.path, undefined, await server.addUser('fitter', 'fitter')), refusal(403))
  t.hasStrict(await server.ok('DELETE', batch.path), { state: 'cancelled', counts: { delivered: 1, cancelled: 2 } })
  t.same(await unread(await shared.listen(batch.devices[2])), [])
})

t.test('a command takes no turn until it is approved', async (t) => {
  const { server } = shared
  const commands = { '*': { allowed: true, requireApproval: true } }
  await server.ok('PATCH', '/workspace/roles/junior/permissions', { commands })
  const batch = await roll(3, { maxInFlight: 1 }, await server.addUser('junior', 'junior'))
  for (const index of [2, 1]) await server.ok('POST', `/commands/${batch.results[index].commandId}/approve`, {})
  await batch.has(t, { awaiting_approval: 1, queued: 1, delivered: 1 })
  await shared.pass(3600)
  await batch.has(t, { expired: 1, queued: 1, delivered: 1 })
})

t.test('a schedule rolls out too, and a plan that cannot work is refused', async (t) => {
  const { server } = shared
  const deviceIds = [(await shared.add()).id, (await shared.add()).id]
  const schedule = (command) =>
    server.request('POST', '/schedules', {
      schedule: { time: shared.timeIn(5) },
      command: { type: 'flash', ...command },
    })
  const { scheduleId } = (await schedule({ deviceIds, rollout: { maxInFlight: 1 } })).body
  await shared.pass(5)
  const [{ batchId }] = await server.ok('GET', `/schedules/${scheduleId}/runs`)
  await until(
    () => server.ok('GET', `/batches/${batchId}`),
    ({ awaitingTurn }) => awaitingTurn === 1,
  )
  t.match(await schedule({ deviceId: deviceIds[0], rollout: { perMinute: 1 } }), refusal(400, /is for a batch/))
  for (const rollout of [{ maxInFlight: 0 }, { perMinute: 0 }, { abort: { failedPercent: 101 } }, { perHour: 1 }])
    t.match(await schedule({ deviceIds, rollout }), refusal(400, /rollout/))
})

t.test(
  'the limit holds across nodes, and the rollout outlives the node that began it',
  { skip: redisMissing },
  async (t) => {
    const { a, onA, onB } = await startPair(t)
    const batch = await roll(12, { maxInFlight: 3 }, { benches: [onA, onB] })
    for (const first of [0, 3]) {
      await Promise.all(batch.clients.slice(first, first + 3).map((client) => client.take()))
      await Promise.all([0, 1, 2].map((index) => batch.end(first + index)))
      await batch.has(t, { completed: first + 3, delivered: 3, queued: 6 - first })
    }
    await a.stop()
    await batch.end(7)
    t.equal((await batch.clients[9].take()).json.commandId, batch.results[9].commandId)
    t.equal((await onB.server.ok('GET', batch.path)).awaitingTurn, 2)
  },
)

t.test('batches are listed, name whom they left out, and say what a rollout waits for', async (t) => {
  const bench = await startBench(t)
  const { server } = bench
  const [away, [here, client], last] = [await bench.add(), await bench.online(), await bench.add()]
  const send = (body, options) => server.ok('POST', '/devices/batch/commands', { type: 'flash', ...body }, options)
  const deviceIds = [away.id, 'nobody', here.id, last.id]
  const { batchId } = await send({ deviceIds, rollout: { maxInFlight: 2 }, options: { expireAfter: 600 } })
  await client.take()
  t.match(await server.ok('GET', `/batches/${batchId}/rejections`), [
    { deviceId: 'nobody', error: { code: 'unknown_device' } },
  ])
  t.match((await server.ok('GET', `/batches/${batchId}`)).holdUp, {
    message: /allows 2 at a time/,
    commands: [
      { deviceId: away.id, cause: 'is offline', until: bench.timeIn(600) },
      { deviceId: here.id, cause: 'has not answered yet' },
    ],
  })
  const paced = await send({ deviceIds: [away.id, last.id], rollout: { perMinute: 1 } })
  t.match((await server.ok('GET', `/batches/${paced.batchId}`)).holdUp.message, 'pace of 1 a minute')

  const rule = { allowed: true, devices: [last.id], requireApproval: true }
  await server.ok('PATCH', '/workspace/roles/trainee/permissions', { commands: { flash: rule } })
  const trainee = await server.addUser('tom', 'trainee')
  const asked = await send({ deviceIds: [last.id], rollout: { maxInFlight: 1 } }, trainee)
  t.match((await server.ok('GET', `/batches/${asked.batchId}`)).holdUp.commands, [{ cause: 'awaits approval' }])
  const listed = async (as) => (await server.ok('GET', '/batches', undefined, as)).map((each) => each.batchId)
  t.strictSame(await listed(), [asked.batchId, paced.batchId, batchId])
  t.strictSame(await listed(trainee), [asked.batchId])
  t.equal((await server.request('GET', `/batches/${batchId}/rejections`, undefined, trainee)).status, 403)
})
