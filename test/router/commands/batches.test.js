import t from 'tap'
import { eachStore } from '../../support/server.js'
import { Bench, refusal, startBench, statusesOf } from './bench.js'

const BATCH = '/devices/batch/commands'

eachStore(t, 'one batch reaches a device of each dialect, and each command completes', async (t, start) => {
  const bench = new Bench(await start({ settings: { workspace: 'ws_abc' } }))
  const deviceIds = ['deiot', 'cococo', 'biot', 'neo']
  const simulators = []
  for (const dialect of deviceIds) simulators.push(await bench.simulate(t, await bench.add({ id: dialect, dialect })))
  const request = { deviceIds, type: 'config', payload: { mode: 'eco' } }
  const { status, body } = await bench.server.request('POST', BATCH, request)
  t.equal(status, 202)
  t.hasStrict(body, { successful: 4, failed: 0, results: deviceIds.map((deviceId) => ({ deviceId })) })
  for (const command of body.results) {
    t.equal(statusesOf(await bench.reaches(command, 'completed')).at(-1), 'completed', command.deviceId)
  }
  for (const { id, received } of simulators) {
    t.equal(received.filter(({ message }) => JSON.stringify(message).includes('"mode":"eco"')).length, 1, id)
  }
  t.hasStrict(await bench.server.ok('GET', `/batches/${body.batchId}`), {
    batchId: body.batchId,
    total: 4,
    counts: { completed: 4 },
  })
})

const bench = await startBench(t, { settings: { maxOpenCommands: 2, maxBatchDevices: 3 } })
const { server } = bench

t.test('a batch by group goes to its members, with its options, and is counted by status', async (t) => {
  await bench.online({ id: 'awake', groups: ['roof'] })
  await bench.add({ id: 'asleep', groups: ['cellar', 'roof'] })
  await bench.add({ id: 'outsider', groups: ['cellar'] })
  const request = { group: 'roof', type: 'reboot', options: { ackRequired: false } }
  const { batchId, results } = await server.ok('POST', BATCH, request)
  t.strictSame(results.map(({ deviceId }) => deviceId).sort(), ['asleep', 'awake'])
  await bench.reaches(
    results.find(({ deviceId }) => deviceId === 'awake'),
    'completed',
  )
  t.hasStrict(await server.ok('GET', `/batches/${batchId}`), { total: 2, counts: { completed: 1, queued: 1 } })
  t.equal((await server.ok('GET', `/commands?batchId=${batchId}`)).length, 2)
  t.match(await server.request('GET', '/batches/unknown'), refusal(404))
})

t.test('a device that cannot take the command fails alone', async (t) => {
  const [plain, cococo] = [await bench.add(), await bench.add({ dialect: 'cococo' })]
  const request = { deviceIds: ['nobody', cococo.id, plain.id], type: 'control', payload: { type: 'valve' } }
  t.match(await server.ok('POST', BATCH, request), {
    successful: 1,
    failed: 2,
    results: [
      { deviceId: 'nobody', error: { code: 'unknown_device' } },
      { deviceId: cococo.id, error: { message: /type/ } },
      { deviceId: plain.id, status: 'queued' },
    ],
  })
})

t.test('a device gets one command, however often it is listed or the request is repeated', async (t) => {
  const { id } = await bench.add()
  const post = () =>
    server.ok('POST', BATCH, { deviceIds: [id, id], type: 'reboot' }, { headers: { 'idempotency-key': 'k' } })
  t.equal((await post()).batchId, (await post()).batchId)
  t.equal((await server.ok('GET', `/commands?deviceId=${id}`)).length, 1)
})

t.test('a batch needs one kind of target, and no more devices than its limit', async (t) => {
  const post = (body) => server.request('POST', BATCH, { type: 'reboot', ...body })
  for (let n = 0; n < 4; n++) await bench.add({ id: `many-${n}`, groups: ['many'] })
  t.match(await post({}), refusal(400, /deviceIds/))
  t.match(await post({ deviceIds: ['many-0'], group: 'many' }), refusal(400, /group/))
  t.match(await post({ deviceIds: ['many-0'], typo: 1 }), refusal(400, /typo/))
  t.match(await post({ deviceIds: ['many-0'], type: 'ack' }), refusal(400, /ack/))
  for (const target of [{ deviceIds: ['many-0', 'many-1', 'many-2', 'many-3'] }, { group: 'many' }]) {
    t.match(await post(target), refusal(413, /SIGNALBOX_MAX_BATCH_DEVICES/))
  }
  t.strictSame(await server.ok('GET', '/commands?deviceId=many-0'), [])
})

t.test('a device takes no more open commands than its limit, until one ends', async (t) => {
  // What two nodes take at the same moment may pass the limit.
  server.useOneNode(t)
  const device = await bench.add()
  const post = () => server.request('POST', `/devices/${device.id}/commands/config`, {})
  const replies = await Promise.all([post(), post(), post(), post()])
  const accepted = replies.filter(({ status }) => status === 202)
  t.equal(accepted.length, 2)
  const error = { message: /SIGNALBOX_MAX_OPEN_COMMANDS/ }
  t.match(await post(), refusal(429, error.message))
  t.match(await server.ok('POST', BATCH, { deviceIds: [device.id], type: 'config' }), { results: [{ error }] })
  await bench.cancel(accepted[0].body)
  t.equal((await post()).status, 202)
})
