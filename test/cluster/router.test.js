import { once } from 'node:events'
import { io } from 'socket.io-client'
import t from 'tap'
import { range } from '../broker/support.js'
import { hears } from '../governance/support.js'
import { answer, report, statusesOf, unread, unreadIds, until } from '../router/commands/bench.js'
import { ADMIN } from '../support/server.js'
import { allFrom, deltasOf, inStep, needRedis, startPair } from './support.js'

needRedis(t)
const { a, b, onA, onB, clock } = await startPair(t)

async function socketTo(t, node) {
  const socket = io(node.url, { auth: ADMIN, reconnection: false, forceNew: true, transports: ['websocket'] })
  t.teardown(() => socket.close())
  socket.heard = []
  socket.onAny((name, value) => socket.heard.push([name, value]))
  await once(socket, 'connect')
  return socket
}

const ANSWERS = {
  deiot: (client, { id }, { commandId }) => answer(client, { deviceId: id, commandId }, 'response', 'success'),
  cococo: (client, { id }) => client.publish(`d/${id}/s`, { command_type: 'rinse', status: 'completed' }),
  biot: (client, device) => report(client, device, 'rinse', { metadata: { completionState: 'COMPLETED' } }),
  neo: (client, _, { responseTopic }) => client.publish(responseTopic, { commandResponse: 'done' }),
}

for (const [dialect, reply] of Object.entries(ANSWERS)) {
  t.test(`a ${dialect} device on the other node gets a command once, and ?wait hears of its end`, async (t) => {
    const device = await onA.add({ dialect })
    const client = await onB.listen(device, dialect === 'biot' ? deltasOf(device, 'rinse') : {})
    const waiting = onA.run(device, 'rinse')
    await reply(client, device, (await client.take()).json)
    t.has(await waiting, { status: 'completed', attempts: 1 })
    t.same(await unreadIds(client), [])
  })
}

t.test(
  'commands that waited go out in order on the node that the device comes to, but not a cancelled one',
  async (t) => {
    const device = await onA.add()
    const ids = []
    for (const n of range(20)) ids.push((await onA.send(device, 'config', { n })).commandId)
    await onB.cancel({ commandId: ids.shift() })
    const client = await onB.listen(device)
    for (const n of range(20)) ids.push((await onA.send(device, 'config', { n })).commandId)
    t.same(
      (await client.takeMany(ids.length)).map(({ json }) => json.commandId),
      ids,
    )
  },
)

for (const [name, onOld, onNew] of [
  ['the leader', onA, onB],
  ['the other node', onB, onA],
]) {
  t.test(`a device's older connection, to ${name}, gets commands only while no newer one listens`, async (t) => {
    const device = await onA.add()
    const older = await onOld.listen(device)
    async function goTo(client, other, why) {
      await inStep(a, b)
      const commands = await Promise.all(range(10).map((n) => [onA, onB][n % 2].send(device, 'config')))
      for (const command of commands) await onA.reaches(command, 'delivered')
      const got = [(await unreadIds(client)).sort(), await unreadIds(other)]
      t.same(got, [commands.map(({ commandId }) => commandId).sort(), []], why)
    }
    const filter = `default/devices/${device.id}/commands/#`
    const newer = await onNew.server.connect({ as: device })
    await goTo(older, newer, 'it has not subscribed')
    await newer.subscribe(filter)
    await goTo(newer, older, 'it has')
    await newer.unsubscribe(filter)
    await goTo(older, newer, 'it has unsubscribed')

    await newer.subscribe(filter)
    await inStep(a, b)
    newer.autoAck = false
    const { commandId } = await onOld.send(device, 'config')
    await newer.take()
    await newer.drop()
    t.equal((await older.take()).json.commandId, commandId, 'it has gone with a command unacknowledged')
  })
}

t.test('an AWS job and a biot session go to the newest connection alone', async (t) => {
  const [thing, machine] = [await onA.add({ dialect: 'aws' }), await onA.add({ dialect: 'biot' })]
  for (const [device, options, start] of [
    [thing, { filter: `$aws/things/${thing.id}/jobs/notify-next` }, () => onA.send(thing, 'open')],
    [machine, deltasOf(machine, 'pulse'), () => a.ok('POST', `/devices/${machine.id}/sessions/pulse`, {})],
  ]) {
    const [older, newer] = [await onA.listen(device, options), await onB.listen(device, options)]
    await inStep(a, b)
    await start()
    await newer.take()
    await inStep(a, b)
    t.same([await unread(older), await unread(newer)], [[], []], device.dialect)
  }
})

t.test(
  "a command goes out at its time, and again after its retry's interval, though the leader keeps the time",
  async (t) => {
    const device = await onA.add()
    const client = await onB.listen(device)
    const options = { scheduledTime: onA.timeIn(10), timeout: 5, retry: { count: 1, interval: 20 } }
    const command = await onB.send(device, 'config', { options })
    for (const [before, then] of [
      [9, 1],
      [24, 1],
    ]) {
      await onA.pass(before)
      await inStep(a, b)
      t.same(await unreadIds(client), [])
      await onA.pass(then)
      t.equal((await client.take()).json.commandId, command.commandId)
      await onB.reaches(command, 'delivered')
    }
  },
)

t.test('the leader times out and retries a command that the other node sent', async (t) => {
  const device = await onA.add()
  const client = await onB.listen(device)
  const command = await onB.deliver(device, client, 'config', { options: { timeout: 5, retryCount: 1 } })
  await onA.pass(5)
  t.equal((await client.take()).json.commandId, command.commandId)
  await onB.reaches(command, 'delivered')
  const waiting = onB.server.ok('GET', `/commands/${command.commandId}?wait=60`)
  await onA.pass(5)
  t.has(await waiting, { status: 'failed', attempts: 2, failure: { code: 'timeout' } })
})

t.test('a socket hears each step that the other node takes, in order', async (t) => {
  const device = await onA.add()
  const client = await onB.listen(device)
  const socket = await socketTo(t, a)
  client.on('publish', async ({ json }) => {
    const command = { ...json, deviceId: device.id }
    answer(client, command, 'ack', 'received')
    await answer(client, command, 'response', 'in_progress')
    await answer(client, command, 'response', 'success')
  })
  const ask = () => socket.emitWithAck('command', { deviceId: device.id, type: 'config' })
  const heard = []
  for (const { commandId } of await Promise.all(range(30).map(ask))) {
    await hears(socket, 'command:status', (step) => step.commandId === commandId && step.status === 'completed')
    const steps = socket.heard.filter(([, step]) => step.commandId === commandId).map(([, { status }]) => status)
    heard.push(steps.filter((status) => status !== 'queued'))
  }
  t.same(heard, Array(30).fill(['sent', 'delivered', 'acknowledged', 'executing', 'completed']))
})

t.test("a watching socket hears of the other node's devices, commands and schedules", async (t) => {
  const socket = await socketTo(t, a)
  const device = await onA.add()
  socket.emit('watch')
  await socket.emitWithAck('command', {})
  const client = await onB.listen(device)
  const command = await onB.deliver(device, client, 'config')
  const publish = { topic: 'later', payload: '' }
  const { scheduleId } = await b.ok('POST', '/schedules', { schedule: { time: onA.timeIn(86_400) }, publish })
  await hears(socket, 'changes', ({ devices }) => devices?.includes(device.id))
  await hears(socket, 'changes', ({ commands }) => commands?.includes(command.commandId))
  await hears(socket, 'changes', ({ schedules }) => schedules?.includes(scheduleId))
  t.same(statusesOf(await onA.read(command)), statusesOf(command))
})

t.test('shadow updates on both nodes all count, and their deltas reach the device', async (t) => {
  const device = await onA.add()
  const client = await onB.listen(device, { filter: `$aws/things/${device.id}/shadow/update/delta` })
  const path = `/things/${device.id}/shadow`
  await Promise.all(range(10).map((n) => [a, b][n % 2].ok('POST', path, { state: { desired: { [`k${n}`]: n } } })))
  const versions = (await client.takeMany(10)).map(({ json }) => json.version)
  t.same(
    versions.sort((x, y) => x - y),
    range(10, 1),
  )
  for (const node of [a, b]) t.equal(Object.keys((await node.ok('GET', path)).state.desired).length, 10)
})

t.test('a condition is met by telemetry or a shadow report that came to the other node', async (t) => {
  const device = await onA.add()
  const client = await onB.listen(device)
  const reporter = await a.connect({ as: device })
  const when = (field) => ({ options: { condition: { field, operator: '>', value: 1 } } })
  const [first, second] = [await onA.send(device, 'config', when('x')), await onA.send(device, 'config', when('y'))]
  await reporter.publish(`default/devices/${device.id}/telemetry`, { x: 2 })
  t.equal((await client.take()).json.commandId, first.commandId)
  await reporter.publish(`$aws/things/${device.id}/shadow/update`, { state: { reported: { y: 2 } } })
  t.equal((await client.take()).json.commandId, second.commandId)
})

t.test('telemetry fields that come to both nodes at once all count, and go with their device', async (t) => {
  const device = await onA.add()
  const [path, topic] = [`/devices/${device.id}`, `default/devices/${device.id}/telemetry`]
  const clients = [await a.connect({ as: device }), await b.connect({ as: device })]
  for (const n of range(20))
    await Promise.all(clients.map((client, side) => client.publish(topic, { [`${side}-${n}`]: n })))
  for (const node of [a, b]) t.equal(Object.keys((await node.ok('GET', path)).state).length, 40)
  await a.ok('DELETE', path)
  await (await b.connect({ as: await a.addDevice(device.id) })).publish(topic, { fresh: true })
  for (const node of [a, b]) t.same((await node.ok('GET', path)).state, { fresh: true })
})

t.test('a watching socket hears of telemetry and shadow updates that came to the other node', async (t) => {
  const [sensor, thing] = [await onA.add(), await onA.add()]
  const clients = [await b.connect({ as: sensor }), await b.connect({ as: thing })]
  const socket = await socketTo(t, a)
  socket.emit('watch')
  await socket.emitWithAck('command', {})
  await a.ok('GET', '/nodes')
  await clients[0].publish(`default/devices/${sensor.id}/telemetry`, { x: 1 })
  await clients[1].publish(`$aws/things/${thing.id}/shadow/update`, { state: { reported: { y: 2 } } })
  const named = () => socket.heard.flatMap(([, { devices = [] }]) => devices)
  await hears(socket, 'changes', () => named().includes(thing.id))
  t.ok(named().includes(sensor.id))
})

t.test('a reaction fires once, whichever node takes the message', async (t) => {
  const watcher = await b.watch(['alarm', 'end'])
  const when = { topic: 'heat', condition: { field: 'c', operator: '>', value: 75 } }
  const { reactionId } = await a.ok('POST', '/reactions', {
    name: 'hot',
    when,
    publish: { topic: 'alarm', payload: '!' },
  })
  const sensors = [await a.connect(), await b.connect()]
  for (const [node, c] of [
    [1, 80],
    [0, 81],
    [1, 70],
    [0, 82],
    [1, 83],
  ])
    await sensors[node].publish('heat', { c })
  t.equal((await allFrom([a, b], watcher)).length, 2)
  await sensors[0].publish('heat', { c: 0 })
  await Promise.all(sensors.map((sensor) => sensor.publish('heat', { c: 90 })))
  t.equal((await allFrom([a, b], watcher)).length, 1, 'also when both see the crossing at once')
  t.equal((await b.ok('GET', `/reactions/${reactionId}`)).fireCount, 3)
})

t.test('each occurrence of a schedule runs once', async (t) => {
  const watcher = await b.watch(['chime', 'end'])
  const publish = { topic: 'chime', payload: '' }
  const { scheduleId } = await b.ok('POST', '/schedules', { schedule: { cron: '* * * * *' }, publish })
  for (const _ of range(5)) await clock.advance(60_000)
  t.equal((await allFrom([a, b], watcher)).length, 5)
  t.equal((await b.ok('DELETE', `/schedules/${scheduleId}`).then(() => allFrom([a, b], watcher))).length, 0)
})

t.test('a usage session is started, read and stopped on one node while its device is on the other', async (t) => {
  const device = await onA.add({ dialect: 'biot' })
  const client = await onB.listen(device, deltasOf(device, 'pulse'))
  const { sessionId, context } = await a.ok('POST', `/devices/${device.id}/sessions/pulse`, {})
  const reaches = (status) =>
    until(
      () => a.ok('GET', `/sessions/${sessionId}`),
      (now) => now.status === status,
    )
  t.has((await client.take()).json.state.metadata, { context, state: 'SESSION_ACTIVE' })
  t.equal((await b.request('POST', `/devices/${device.id}/sessions/pulse`, {})).status, 409)
  await client.publish(`${device.id}/from-device/measurement`, { metadata: { context }, data: { bpm: 72 } })
  await reaches('active')
  t.match(await a.ok('GET', `/sessions/${sessionId}/measurements`), [{ data: { bpm: 72 } }])
  t.same(await unreadIds(client), [], 'the start came once')
  await a.ok('DELETE', `/sessions/${sessionId}`)
  const { metadata } = (await client.take()).json.state
  t.equal(metadata.state, 'SESSION_IDLE')
  await report(client, device, 'pulse', { metadata })
  await reaches('stopped')
  t.same(await unreadIds(client), [], 'and so did the stop')
})
