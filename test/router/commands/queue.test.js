import t from 'tap'
import { answer, startBench, statusesOf, unread, unreadIds } from './bench.js'

const bench = await startBench(t)
const { server } = bench
const idsOf = (commands) => commands.map(({ commandId }) => commandId)
const nextId = async (client) => (await client.take()).json.commandId

t.test("a command waits for the device's own subscription, and a watcher gets a copy when it is sent", async (t) => {
  const device = await bench.add()
  const watcher = await server.watch(`default/devices/${device.id}/commands/#`)
  const client = await bench.listen(device, { filter: `default/devices/${device.id}/commands/reboot` })
  const command = await bench.send(device, 'config')
  await bench.pass(60)
  t.equal(await bench.statusOf(command), 'queued', 'its timeout has not started')
  t.strictSame(await unread(watcher), [])
  const reboot = await bench.deliver(device, client, 'reboot')
  t.equal(await nextId(watcher), reboot.commandId, 'it holds up no other type')

  client.autoAck = false
  await client.subscribe(`default/devices/${device.id}/commands/config`)
  t.equal(await nextId(client), command.commandId)
  t.equal(await nextId(watcher), command.commandId)
  await watcher.sync()
  t.equal(await bench.statusOf(command), 'sent', "the watcher's PUBACK is not delivery")
  t.strictSame(await unread(await server.watch(`default/devices/${device.id}/#`)), [], 'nothing is retained')
})

t.test('a command is not delivered while its device is offline, whatever session it left behind', async (t) => {
  const session = { clientId: 'left-behind', clean: false }
  const [device, client] = await bench.online({}, session)
  await client.drop()
  await bench.shows(device, ({ online }) => !online)
  const command = await bench.send(device, 'config')
  await bench.pass(60)
  t.strictSame(statusesOf(await bench.read(command)), ['queued'])
  const back = await server.connect({ as: device, ...session })
  t.equal(await nextId(back), command.commandId, 'the stored subscription counts once it is back')
  await bench.reaches(command, 'delivered')
  t.strictSame(await unread(back), [])
})

for (const clean of [true, false]) {
  const kind = clean ? 'clean' : 'persistent'

  t.test(`a command is queued again when a ${kind} session drops before delivery, and then arrives once`, async (t) => {
    const session = { clientId: `dropped-${kind}`, clean }
    const [device, client] = await bench.online({}, { ...session, autoAck: false })
    const command = await bench.send(device, 'config')
    await client.take()
    await client.drop()
    await bench.reaches(command, 'queued')
    await bench.pass(60)
    const back = await bench.listen(device, session)
    const delivered = await bench.reaches(command, 'delivered')
    t.strictSame(statusesOf(delivered), ['queued', 'sent', 'queued', 'sent', 'delivered'])
    t.strictSame(await unreadIds(back), [command.commandId])
  })

  t.test(`an expired or cancelled command does not arrive when a ${kind} session reconnects`, async (t) => {
    const session = { clientId: `ended-${kind}`, clean }
    const [device, client] = await bench.online({}, { ...session, autoAck: false })
    const expiring = await bench.send(device, 'config', { options: { expireAfter: 20 } })
    const cancelledInFlight = await bench.send(device, 'config')
    const cancelledLater = await bench.send(device, 'config')
    await client.takeMany(3)
    await bench.cancel(cancelledInFlight)
    await client.drop()
    await bench.reaches(cancelledLater, 'queued')
    await bench.cancel(cancelledLater)
    await bench.pass(20)
    t.equal(await bench.statusOf(expiring), 'expired')
    const wanted = await bench.send(device, 'config')
    const back = await bench.listen(device, session)
    await bench.reaches(wanted, 'delivered')
    t.strictSame(await unreadIds(back), [wanted.commandId])
  })
}

t.test('a command in flight follows its device to a connection that takes over', async (t) => {
  const [device, client] = await bench.online({}, { clientId: 'taken-over', autoAck: false })
  const command = await bench.send(device, 'config')
  await client.take()
  t.equal(await nextId(await bench.listen(device, { clientId: 'taken-over' })), command.commandId)
})

t.test('a device with a timestamp in its client id gets commands while its dead connection lingers', async (t) => {
  const [device] = await bench.online({}, { clientId: 'sensor_1000', autoAck: false })
  const fresh = await bench.listen(device, { clientId: 'sensor_2000' })
  const command = await bench.deliver(device, fresh, 'config')
  t.equal(command.message.json.commandId, command.commandId)
})

t.test('higher priorities go first, and each in the order of arrival', async (t) => {
  const device = await bench.add()
  const priorities = ['low', undefined, 'high', 'low', 'high', 'normal']
  for (const [n, priority] of priorities.entries()) await bench.send(device, 'config', { n, options: { priority } })
  const messages = await (await bench.listen(device)).takeMany(6)
  t.strictSame(
    messages.map(({ json }) => json.n),
    [2, 4, 1, 5, 0, 3],
  )
})

t.test('a command waits for its scheduledTime and holds up no other', async (t) => {
  const [device, client] = await bench.online()
  const later = await bench.send(device, 'config', { options: { scheduledTime: bench.timeIn(100), priority: 'high' } })
  const now = await bench.send(device, 'config')
  await bench.pass(99)
  t.strictSame(await unreadIds(client), [now.commandId])
  await bench.pass(1)
  t.equal(await nextId(client), later.commandId)
})

t.test('expireAfter runs from when a command was due, and ends at delivery', async (t) => {
  const [device, client] = await bench.online()
  const delivered = await bench.deliver(device, client, 'config', { options: { expireAfter: 10, timeout: 600 } })
  const offline = await bench.add()
  const usual = await bench.send(offline, 'config')
  const later = await bench.send(offline, 'config', { options: { scheduledTime: bench.timeIn(100), expireAfter: 10 } })
  await bench.pass(109)
  t.equal(await bench.statusOf(later), 'queued')
  await bench.pass(1)
  t.equal(await bench.statusOf(later), 'expired')
  t.equal(await bench.statusOf(delivered), 'delivered')
  await bench.pass(3489)
  t.equal(await bench.statusOf(usual), 'queued')
  await bench.pass(1)
  t.equal(await bench.statusOf(usual), 'expired', 'the default is an hour')
})

t.test('a condition waits for telemetry or the shadow to make it true, and holds up no other', async (t) => {
  const [device, client] = await bench.online()
  const when = (field, operator, value) => ({ options: { condition: { field, operator, value } } })
  const charged = await bench.send(device, 'update', when('power.battery', '>', 20))
  const parked = await bench.send(device, 'update', when('mode', '==', 'parked'))
  const never = await bench.send(device, 'update', when('missing.field', '<', 1))
  const plain = await bench.send(device, 'config')
  const tell = (battery) => client.publish(`default/devices/${device.id}/telemetry/power`, { power: { battery } })
  await tell(20)
  t.strictSame(await unreadIds(client), [plain.commandId])
  await tell(21)
  t.equal(await nextId(client), charged.commandId)
  await client.publish(`$aws/things/${device.id}/shadow/update`, { state: { reported: { mode: 'parked' } } })
  t.equal(await nextId(client), parked.commandId)
  await bench.pass(3600)
  t.strictSame(statusesOf(await bench.read(never)), ['queued', 'expired'])
})

t.test('each operator compares as its sign says', async (t) => {
  const [device, client] = await bench.online()
  await client.publish(`default/devices/${device.id}/telemetry`, { level: 5 })
  for (const operator of ['==', '!=', '>', '>=', '<', '<=']) {
    for (const value of [4, 5, 6]) {
      const condition = { field: 'level', operator, value }
      await bench.send(device, 'config', { text: operator + value, options: { condition } })
    }
  }
  const sent = (await unread(client)).map(({ text }) => text)
  t.strictSame(sent, ['==5', '!=4', '!=6', '>4', '>=4', '>=5', '<6', '<=5', '<=6'])
})

t.test('minCommandIntervalMs spaces the sends to one device, by priority, and slows no other', async (t) => {
  const [device, client] = await bench.online({ minCommandIntervalMs: 2000 })
  const [other] = await bench.online()
  const commands = []
  for (const priority of ['normal', 'normal', 'high']) {
    commands.push(await bench.send(device, 'config', { options: { priority } }))
  }
  await bench.reaches(await bench.send(other, 'config'), 'delivered')
  await answer(client, commands[0], 'response', 'success')
  await bench.pass(1)
  t.strictSame(await unreadIds(client), idsOf([commands[0]]))
  await bench.pass(1)
  t.equal(await nextId(client), commands[2].commandId)
  t.strictSame(await unreadIds(client), [])
  await bench.pass(2)
  t.equal(await nextId(client), commands[1].commandId)
})

t.test('an interval of under a second is kept without waiting for the next tick', async (t) => {
  const [device, client] = await bench.online({ minCommandIntervalMs: 300 })
  const commands = [await bench.send(device, 'config'), await bench.send(device, 'config')]
  await bench.pass(0.3)
  t.strictSame([await nextId(client), await nextId(client)], idsOf(commands))
})

t.test("a deleted device's commands end, and do not reach a new device with its id", async (t) => {
  const device = await bench.add()
  const command = await bench.send(device, 'config')
  await server.ok('DELETE', `/devices/${device.id}`)
  await bench.reaches(command, 'cancelled')
  t.strictSame(await unread(await bench.listen(await bench.add({ id: device.id }))), [])
})
