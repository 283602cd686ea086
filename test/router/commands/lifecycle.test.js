import t from 'tap'
import { IS_CLUSTER } from '../../support/server.js'
import { answer, refusal, startBench, statusesOf, unread, unreadIds } from './bench.js'

const bench = await startBench(t)
const { server } = bench

t.test('a command passes through each status, and its record tells when', async (t) => {
  const [device, client] = await bench.online({}, { autoAck: false })
  const metadata = { ticket: 'T-1' }
  const sentAt = bench.timeIn(0)
  const reply = await server.request('POST', `/devices/${device.id}/commands/config`, { a: 1, options: { metadata } })
  t.equal(reply.status, 202)
  // The node that takes the request may not be the one that sends it.
  const command = IS_CLUSTER ? await bench.reaches(reply.body, 'sent') : reply.body
  t.hasStrict(command, { deviceId: device.id, type: 'config', status: 'sent', timestamp: sentAt, timeoutSeconds: 30 })
  t.hasStrict(command, { acknowledgment: false, response: null, metadata, attempts: 1, createdBy: 'admin' })
  t.strictSame(command.payload, { a: 1 })

  const { json, messageId } = await client.take()
  t.strictSame(json, { a: 1, commandId: command.commandId }, 'options and metadata are not sent')
  await bench.pass(1)
  const deliveredAt = bench.timeIn(0)
  client.send({ cmd: 'puback', messageId })
  await bench.reaches(command, 'delivered')
  await answer(client, command, 'ack', 'received')
  t.hasStrict(await bench.read(command), {
    status: 'acknowledged',
    acknowledgment: { status: 'received', timestamp: deliveredAt },
  })
  await answer(client, command, 'response', 'in_progress')
  await bench.pass(1)
  await answer(client, command, 'response', 'success', { ok: true })
  const done = await bench.read(command)
  t.hasStrict(done, { sentAt, deliveredAt, completedAt: bench.timeIn(0), response: { ok: true } })
  t.strictSame(statusesOf(done), ['queued', 'sent', 'delivered', 'acknowledged', 'executing', 'completed'])
})

t.test('any answer counts as delivery, and so does a write at QoS 0', async (t) => {
  const [mute, muteClient] = await bench.online({}, { autoAck: false })
  const command = await bench.send(mute, 'config')
  await muteClient.take()
  await answer(muteClient, command, 'ack', 'received')
  t.hasStrict(await bench.read(command), { status: 'acknowledged', deliveredAt: bench.timeIn(0) })

  const [device, client] = await bench.online({}, { qos: 0, autoAck: false })
  t.equal((await bench.deliver(device, client, 'config')).message.qos, 0)
})

t.test('silence fails a command at its timeout, and a late result replaces that failure', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { timeout: 10 } })
  t.equal(command.timeoutSeconds, 10)
  await bench.pass(9)
  t.equal(await bench.statusOf(command), 'delivered')
  await bench.pass(1)
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'timeout', message: String } })
  await answer(client, command, 'ack', 'received')
  t.equal(await bench.statusOf(command), 'failed', 'a late ack is no result')
  await answer(client, command, 'response', 'success', { late: true })
  const done = await bench.read(command)
  t.hasStrict(done, { status: 'completed', response: { late: true } })
  t.notOk(done.failure)
})

t.test('completeWithin runs from the last sign of progress', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'update', { options: { completeWithin: 100 } })
  await answer(client, command, 'ack', 'received')
  for (const percent of [30, 60]) {
    await bench.pass(90)
    await answer(client, command, 'response', 'in_progress', { percent })
  }
  await bench.pass(99)
  t.equal(await bench.statusOf(command), 'executing')
  await bench.pass(1)
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'no_result' } })
  await answer(client, command, 'response', 'error', { error: 'Bad checksum' })
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'device_error', message: /Bad checksum/ } })
})

t.test('completeOn comes from the command, else from the device', async (t) => {
  const [device, client] = await bench.online({ completeOn: 'ack' })
  const acknowledged = async (options) => {
    const command = await bench.deliver(device, client, 'reboot', { options })
    await answer(client, command, 'ack', 'received')
    return bench.statusOf(command)
  }
  t.equal(await acknowledged({}), 'completed')
  t.equal(await acknowledged({ completeOn: 'result' }), 'acknowledged')
  for (const options of [{ completeOn: 'delivery' }, { ackRequired: false }]) {
    t.hasStrict(await bench.run(device, 'reboot', { options }), { status: 'completed', acknowledgment: false })
  }
})

t.test('duplicate and out-of-order answers change nothing', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config')
  await answer(client, command, 'ack', 'in_progress')
  await answer(client, command, 'ack', 'received')
  t.equal(await bench.statusOf(command), 'executing', 'a status never goes back')
  await answer(client, command, 'response', 'success', { first: true })
  const done = await bench.read(command)
  await bench.pass(1)
  await answer(client, command, 'response', 'success', { first: false })
  await answer(client, command, 'response', 'error')
  await answer(client, command, 'ack', 'received')
  t.strictSame(await bench.read(command), done)
})

t.test('only the addressed device can answer, and only for a command that it was sent', async (t) => {
  const [device, client] = await bench.online()
  const [other, otherClient] = await bench.online()
  const { message: _, ...command } = await bench.deliver(device, client, 'config')
  const waiting = await bench.send(device, 'config', { options: { scheduledTime: bench.timeIn(600) } })
  await answer(otherClient, { ...command, deviceId: other.id }, 'response', 'success')
  await answer(otherClient, command, 'response', 'success')
  await answer(await server.connect(), command, 'response', 'success')
  await answer(client, { ...command, commandId: 'cmd_unknown' }, 'response', 'success')
  await answer(client, waiting, 'response', 'success')
  t.strictSame(await bench.read(command), command)
  t.equal(await bench.statusOf(waiting), 'queued')
})

t.test("an unreadable answer changes nothing, and shows in the device's problems", async (t) => {
  const [device, client] = await bench.online()
  const { message: _, ...command } = await bench.deliver(device, client, 'config')
  const { commandId } = command
  const bodies = ['{"commandId', '[]', Buffer.from([0xff, 0xfe]), { status: 'success' }, { commandId, status: 7 }]
  for (const body of bodies) await client.publish(`default/devices/${device.id}/commands/response`, body)
  t.strictSame(await bench.read(command), command)
  const { problems, online } = await bench.view(device)
  t.equal(
    problems.reduce((sum, { count }) => sum + count, 0),
    bodies.length,
  )
  t.ok(online)
})

t.test('cancelling ends an open command for good, and is refused for an ended one', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { retryCount: 3 } })
  t.equal((await bench.cancel(command)).status, 'cancelled')
  await answer(client, command, 'response', 'success')
  await bench.pass(300)
  t.equal(await bench.statusOf(command), 'cancelled')
  t.strictSame(await unread(client), [])
  const done = await bench.run(device, 'config', { options: { ackRequired: false } })
  t.match(await server.request('DELETE', `/commands/${done.commandId}`), refusal(409))
  t.match(await server.request('DELETE', '/commands/cmd_unknown'), refusal(404))
  t.match(await server.request('GET', '/commands/cmd_unknown'), refusal(404))
})

t.test('?wait holds the reply until the command ends, or until the time is up', async (t) => {
  const [device, client] = await bench.online()
  const path = `/devices/${device.id}/commands/config?wait=5`
  const ended = server.request('POST', path, {})
  const { commandId } = (await client.take()).json
  await answer(client, { deviceId: device.id, commandId }, 'ack', 'received')
  await answer(client, { deviceId: device.id, commandId }, 'response', 'success', { n: 1 })
  t.hasStrict(await ended, { status: 202, body: { status: 'completed', response: { n: 1 } } })

  const open = server.request('POST', path, {})
  await bench.reaches((await client.take()).json, 'delivered')
  await bench.pass(5)
  t.hasStrict(await open, { status: 202, body: { status: 'delivered' } })

  const { body: command } = await open
  const read = server.ok('GET', `/commands/${command.commandId}?wait=5`)
  await answer(client, command, 'response', 'success')
  t.equal((await read).status, 'completed', 'a read can wait too')
})

t.test('a repeated Idempotency-Key returns the first command, also when the requests overlap', async (t) => {
  const [device, client] = await bench.online()
  const send = (key, token) => bench.send(device, 'config', {}, { headers: { 'idempotency-key': key }, token })
  const ids = (await Promise.all([send('a'), send('a'), send('a')])).map(({ commandId }) => commandId)
  ids.push((await send('a')).commandId)
  t.equal(new Set(ids).size, 1)
  const second = await send('b')
  const others = await send('a', (await server.addUser('otto', 'operator')).token)
  t.strictSame(await unreadIds(client), [ids[0], second.commandId, others.commandId], 'each user has its own keys')
})

t.test('a bad request is refused with its cause, and makes no command', async (t) => {
  const device = await bench.add()
  const post = (type, body, options) => server.request('POST', `/devices/${device.id}/commands/${type}`, body, options)
  for (const type of ['ack', 'response', 'history', 'environmentData', 'a%20b', 'a%2Fb', 'x'.repeat(65)]) {
    t.match(await post(type, {}), refusal(400), type)
  }
  const badOptions = {
    timout: 5,
    timeout: -1,
    completeWithin: 'soon',
    completeOn: 'never',
    priority: 'urgent',
    scheduledTime: '2027-02-30',
    expireAfter: -1,
    retry: { count: -1 },
    retryCount: 1.5,
    condition: { field: 'a', operator: '~', value: 1 },
  }
  for (const [name, value] of Object.entries(badOptions)) {
    t.match(await post('config', { options: { [name]: value } }), refusal(400, new RegExp(name)), name)
  }
  t.match(await post('config', { commandId: 'mine' }), refusal(400, /commandId/))
  t.match(await post('config', [1]), refusal(400))
  t.match(await post('config?wait=soon', {}), refusal(400, /wait/))
  t.match(await post('config', {}, { token: null }), refusal(401))
  t.match(await post('config', {}, await server.addUser('vera', 'viewer')), refusal(403))
  t.match(await server.request('POST', '/devices/nobody/commands/config', {}), {
    status: 404,
    body: { error: { code: 'unknown_device' } },
  })
  t.strictSame(await server.ok('GET', `/devices/${device.id}/commands/history`), [])
  t.hasStrict(await post('reboot'), { status: 202, body: { payload: {} } }, 'a command needs no body')
})
