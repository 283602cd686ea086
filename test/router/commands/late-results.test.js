import t from 'tap'
import { answer, report, startBench, statusesOf, unread } from './bench.js'

const bench = await startBench(t)
const { server } = bench

t.test("a command that is cancelled once its device has it keeps the device's result", async (t) => {
  const [device, client] = await bench.online()
  const ends = await server.watch(`$signalbox/commands/${device.id}/+`)
  const command = await bench.deliver(device, client, 'open')
  await answer(client, command, 'ack', 'received')
  const { completedAt } = await bench.cancel(command)
  await bench.pass(5)
  await answer(client, command, 'response', 'success', { litres: 40 })
  await answer(client, command, 'response', 'success', { litres: 99 })
  const after = await bench.read(command)
  t.hasStrict(after, { status: 'cancelled', response: { litres: 40 }, failure: null, completedAt })
  t.strictSame(statusesOf(after).slice(-3), ['acknowledged', 'cancelled', 'cancelled'])
  t.match(after.timeline.at(-1), { timestamp: bench.timeIn(0), note: /had carried it out/ })
  t.equal((await unread(ends)).length, 1, 'it ends once')
  const history = await server.request('GET', `/commands?deviceId=${device.id}&status=cancelled`)
  t.equal(history.headers['x-total-count'], '1')
})

t.test('so does one that expired on its way, and a failure is told as one', async (t) => {
  const [device, client] = await bench.online({}, { autoAck: false })
  const command = await bench.send(device, 'open', { options: { expireAfter: 5 } })
  await client.take()
  await bench.pass(6)
  await bench.reaches(command, 'expired')
  await answer(client, command, 'response', 'error', { message: 'Stuck' })
  const after = await bench.read(command)
  t.hasStrict(after, { status: 'expired', response: { message: 'Stuck' } })
  t.match(after.timeline.at(-1).note, /reported a failure/)
})

t.test('a cancelled command that was never sent takes no result', async (t) => {
  const device = await bench.add()
  const command = await bench.cancel(await bench.send(device, 'open'))
  await answer(await server.connect({ as: device }), command, 'response', 'success', { litres: 40 })
  t.strictSame(await bench.read(command), command)
})

t.test('a cococo result with no id is kept too', async (t) => {
  const [device, client] = await bench.online({ dialect: 'cococo' })
  const say = (type, status) => client.publish(`d/${device.id}/s`, { command_type: type, status })
  const command = await bench.deliver(device, client, 'rinse')
  await say('rinse', 'accepted')
  await bench.cancel(command)
  await say('brew', 'failed')
  await say('rinse', 'completed')
  await bench.reaches(command, 'cancelled')
  t.strictSame((await bench.read(command)).response, { command_type: 'rinse', status: 'completed' })
})

t.test('and a biot result, for which the device is not stopped a second time', async (t) => {
  const [device, client] = await bench.online({ dialect: 'biot' })
  const command = await bench.deliver(device, client, 'calibrate')
  const { state } = command.message.json
  await report(client, device, 'calibrate', state)
  await bench.cancel(command)
  const shadow = () => server.ok('GET', `/things/${device.id}/shadow?name=calibrate`)
  const stopped = await shadow()
  const metadata = { ...state.metadata, state: 'IDLE', completionState: 'COMPLETED' }
  await report(client, device, 'calibrate', { metadata, data: { offset: 3 } })
  t.hasStrict(await bench.read(command), { status: 'cancelled', response: { data: { offset: 3 } } })
  t.equal((await shadow()).version, stopped.version + 1)
})

t.test("and a job's, although its update is rejected as on AWS", async (t) => {
  const device = await bench.add({ dialect: 'aws' })
  const client = await server.connect({ as: device })
  const job = await bench.send(device, 'install')
  const ask = async (request, body) => {
    client.fire(`$aws/things/${device.id}/jobs/${request}`, body)
    return (await client.take(`$aws/things/${device.id}/jobs/${request}/+`)).json
  }
  await ask('start-next', {})
  await bench.cancel(job)
  const reply = await ask(`${job.commandId}/update`, { status: 'SUCCEEDED', statusDetails: { version: '2' } })
  t.match(reply, { code: 'InvalidStateTransition', executionState: { status: 'CANCELED' } })
  t.hasStrict(await bench.read(job), { status: 'cancelled', response: { version: '2' } })
})
