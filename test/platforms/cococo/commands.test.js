import t from 'tap'
import { refusal, startBench, statusesOf } from '../../router/commands/bench.js'

const bench = await startBench(t)
const { server } = bench

/** A cococo device that has been delivered a command of each type given. */
async function cococoWith(...types) {
  const [device, client] = await bench.online({ dialect: 'cococo' }, { qos: 0 })
  const commands = []
  for (const type of types) commands.push(await bench.deliver(device, client, type))
  const say = (type, status, more) => client.publish(`d/${device.id}/s`, { command_type: type, status, ...more })
  const statuses = () => Promise.all(commands.map((command) => bench.statusOf(command)))
  return { device, client, commands, say, statuses }
}

t.test('a cococo command takes one of three shapes', async (t) => {
  const { device, client } = await cococoWith()
  const payload = { target: 'pump' }
  const shapes = {
    config: { type: 'config', settings: payload },
    control: { type: 'control', target: 'pump' },
    restart: { type: 'command', action: 'restart', parameters: payload },
  }
  for (const [type, shape] of Object.entries(shapes)) {
    const { commandId, message } = await bench.deliver(device, client, type, payload)
    t.equal(message.topic, `d/${device.id}/i`)
    t.strictSame(message.json, { ...shape, commandId, timestamp: bench.timeIn(0) })
  }
  for (const key of ['type', 'commandId', 'timestamp']) {
    const reply = await server.request('POST', `/devices/${device.id}/commands/control`, { [key]: 'x' })
    t.match(reply, refusal(400, new RegExp(key)))
  }
  const nested = await bench.deliver(device, client, 'config', { type: 'x' })
  t.strictSame(nested.message.json.settings, { type: 'x' }, 'a nested payload collides with nothing')
})

t.test('each cococo status has its meaning', async (t) => {
  const meanings = [
    ['accepted', {}, { status: 'acknowledged', acknowledgment: { status: 'accepted' } }],
    ['executing', {}, { status: 'executing' }],
    ['completed', { faults: 2 }, { status: 'completed', response: { faults: 2 } }],
    ['heater_activated', {}, { status: 'completed', response: { status: 'heater_activated' } }],
    ['failed', { error: 'Jam' }, { status: 'failed', failure: { code: 'device_error', message: /Jam/ } }],
    ['rejected', {}, { status: 'failed', failure: { code: 'rejected' } }],
    ['timeout', {}, { status: 'failed', failure: { code: 'device_error' } }],
    ['unknown_target', { error: 'No fan' }, { status: 'failed', failure: { code: 'device_error', message: /No fan/ } }],
    ['constructor', {}, { status: 'completed' }],
  ]
  for (const [status, more, expected] of meanings) {
    const { commands, say } = await cococoWith('control')
    await say('control', status, more)
    t.match(await bench.read(commands[0]), expected, status)
  }
})

t.test('cococo accepted and rejected go to the oldest unanswered command, the rest to the oldest', async (t) => {
  const { say, statuses } = await cococoWith('config', 'restart', 'restart', 'restart')
  await say('restart', 'accepted')
  await say('restart', 'rejected')
  await say('restart', 'accepted')
  t.strictSame(await statuses(), ['delivered', 'acknowledged', 'failed', 'acknowledged'])
  await say('restart', 'completed')
  await say('restart', 'executing')
  t.strictSame(await statuses(), ['delivered', 'completed', 'failed', 'executing'])
})

t.test('a cococo answer is matched by an echoed commandId first, and by wire type too', async (t) => {
  const { commands, say, statuses } = await cococoWith('config', 'restart', 'restart')
  await say('restart', 'completed', { commandId: commands[2].commandId })
  await say('restart', 'completed', { commandId: commands[2].commandId })
  await say('restart', 'completed', { commandId: 'cmd_unknown' })
  await say('calibrate', 'completed')
  t.strictSame(await statuses(), ['delivered', 'delivered', 'completed'])
  await say('command', 'rejected', { error: 'Rate limit exceeded' })
  t.strictSame(await statuses(), ['delivered', 'failed', 'completed'])
})

t.test('a cococo answer never goes to a command that has not been sent', async (t) => {
  const { device, say } = await cococoWith()
  const waiting = await bench.send(device, 'config', { options: { scheduledTime: bench.timeIn(600) } })
  await say('config', 'applied')
  t.equal(await bench.statusOf(waiting), 'queued')
})

t.test('a cococo message without command_type is telemetry, and an answer is not', async (t) => {
  const { device, client, say, statuses } = await cococoWith('config')
  await client.publish(`d/${device.id}/s`, { status: 'running', rpm: 900 })
  t.strictSame(await statuses(), ['delivered'])
  await say('config', 'applied')
  t.strictSame((await bench.view(device)).state, { status: 'running', rpm: 900 })
})

t.test('an unreadable cococo answer shows in the problems', async (t) => {
  const { device, say, statuses } = await cococoWith('config')
  await say('config', undefined)
  t.strictSame(await statuses(), ['delivered'])
  t.match((await bench.view(device)).problems, [{ message: /status/ }])
})

t.test('the cococo simulator works with each of its habits', async (t) => {
  const device = await bench.add({ dialect: 'cococo' })
  const simulator = await bench.simulate(t, device)
  t.equal((await bench.run(device, 'control', { target: 'heater', state: 'on' })).status, 'completed')
  t.match(await bench.run(device, 'control', { target: 'fan' }), { failure: { code: 'device_error' } })
  t.match(await bench.run(device, 'dance'), { failure: { code: 'rejected' } })
  const diagnostics = await bench.run(device, 'run_diagnostics')
  t.strictSame(statusesOf(diagnostics).slice(-3), ['acknowledged', 'executing', 'completed'])
  t.equal((await bench.run(device, 'restart', { options: { completeOn: 'ack' } })).status, 'completed')
  await simulator.sendTelemetry()
  t.match(await bench.view(device), { state: { status: 'running', heater: true, temperature: Number } })
})
