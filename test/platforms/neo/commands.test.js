import t from 'tap'
import { startBench, unread, unreadIds } from '../../router/commands/bench.js'

const NEO = { dialect: 'neo' }

const bench = await startBench(t)
const { server } = bench

t.test('the router answers a heartbeat for online devices of other dialects only', async (t) => {
  await bench.online({ id: 'sensor' })
  await bench.add({ id: 'asleep' })
  await bench.online({ id: 'silent', ...NEO })
  await bench.simulate(t, await bench.add({ id: 'sign', ...NEO }))
  const app = await server.watch('dt/neo/heartbeat/res')
  await app.publish('dt/neo/heartbeat/req', '')
  const answers = (await app.takeMany(2)).map(({ json }) => json.clientId)
  t.strictSame(answers.sort(), ['sensor', 'sign'])
  t.strictSame(await unread(app), [])
})

t.test('a neo command names its module, subCommand and responseTopic', async (t) => {
  const [device, client] = await bench.online(NEO)
  const { commandId, message } = await bench.deliver(device, client, 'neopolitan.update', { say: 'Hi' })
  t.equal(message.topic, `cmd/neo/${device.id}/req`)
  t.strictSame(message.json, {
    module: 'neopolitan',
    subCommand: 'update',
    options: { say: 'Hi' },
    commandId,
    responseTopic: `cmd/neo/${device.id}/res/${commandId}`,
  })
  const { json } = (await bench.deliver(device, client, 'print', { data: 'x' })).message
  t.equal(json.module, 'print')
  t.notOk('subCommand' in json, 'a type without a dot has no subCommand')
})

t.test('a neo answer is text, encoded once or twice, or null for a failure', async (t) => {
  const [device, client] = await bench.online(NEO)
  const answered = async (body) => {
    const command = await bench.deliver(device, client, 'neopolitan.open')
    await client.publish(command.message.json.responseTopic, body)
    return bench.read(command)
  }
  const twice = (value) => JSON.stringify(JSON.stringify(value))
  const opened = { commandResponse: 'Opened' }
  t.hasStrict(await answered(opened), { status: 'completed', response: opened })
  t.hasStrict(await answered(twice(opened)), { status: 'completed', response: opened })
  t.hasStrict(await answered({ commandResponse: '' }), { status: 'completed' })
  for (const body of [{ commandResponse: null }, twice({ commandResponse: null })]) {
    t.hasStrict(await answered(body), { status: 'failed', failure: { code: 'device_error' } })
  }
  t.strictSame((await bench.view(device)).problems, [])
  for (const body of ['Opened', twice({ other: 1 })]) t.equal((await answered(body)).status, 'delivered')
  t.equal((await bench.view(device)).problems.length, 2)
})

t.test('an answer on the bare res topic is to an untracked request, and completes nothing', async (t) => {
  const [device, client] = await bench.online(NEO)
  const command = await bench.deliver(device, client, 'neopolitan.open')
  await client.publish(`cmd/neo/${device.id}/res`, { commandResponse: 'Closed' })
  t.equal(await bench.statusOf(command), 'delivered')
  t.strictSame((await bench.view(device)).problems, [])
})

t.test('the router asks for operations only while it has none, and keeps what is announced', async (t) => {
  const device = await bench.add(NEO)
  const topic = `dt/neo/operations/${device.id}`
  const client = await bench.listen(device, { filter: `${topic}/req` })
  t.strictSame((await client.take()).json, { responseTopic: `${topic}/res` })
  const operations = [{ module: 'gpio', subCommand: 'read', friendlyName: 'Read a pin' }]
  await client.publish(`${topic}/res`, JSON.stringify(JSON.stringify({ availableOperations: operations })))
  t.strictSame((await bench.view(device)).operations, operations)

  await client.publish(`${topic}/res`, { availableOperations: 'many' })
  t.match((await bench.view(device)).problems, [{ message: /availableOperations/ }])
  await server.restart()
  const back = await bench.listen(device, { filter: `${topic}/req` })
  t.strictSame(await unread(back), [])
  t.strictSame((await bench.view(device)).operations, operations)
  await back.publish(`${topic}/res`, { availableOperations: [{ module: 'print' }] })
  t.strictSame((await bench.view(device)).operations, [{ module: 'print' }])
})

/** A device that has resumed its session while a command waits, and has not subscribed again. */
async function resumed() {
  const device = await bench.add(NEO)
  const session = { clientId: device.id, clean: false }
  await (await bench.listen(device, session)).end()
  await bench.shows(device, ({ online }) => !online)
  const command = await bench.send(device, 'neopolitan.open')
  return { device, command, client: await server.connect({ as: device, ...session }) }
}

t.test('on a resumed session the router waits for the SUBSCRIBE to the command topic', async (t) => {
  const { device, command, client } = await resumed()
  await client.subscribe('dt/neo/heartbeat/req')
  const fresh = await bench.send(device, 'neopolitan.close')
  t.strictSame(await unread(client), [])
  await client.subscribe(`cmd/neo/${device.id}/req`)
  await bench.reaches(fresh, 'delivered')
  t.strictSame(await unreadIds(client), [command.commandId, fresh.commandId])
})

t.test('on a resumed session that never subscribes again, it waits five seconds', async (t) => {
  const { command, client } = await resumed()
  await bench.pass(4)
  t.strictSame(await unread(client), [])
  await bench.pass(1)
  t.equal((await client.take()).json.commandId, command.commandId)
})

t.test('the neo simulator is discovered, and gets what it missed when it resumes its session', async (t) => {
  const device = await bench.add(NEO)
  const first = await bench.simulate(t, device)
  const { operations } = await bench.shows(device, ({ operations }) => operations.length > 0)
  t.match(operations, [{ module: 'neopolitan', subCommand: 'open', friendlyName: String }])
  t.match(await bench.run(device, 'gpio.read'), { status: 'failed', failure: { code: 'device_error' } })
  await first.stop()
  await bench.shows(device, ({ online }) => !online)
  const missed = await bench.send(device, 'neopolitan.update', { say: 'Hello' })
  const second = await bench.simulate(t, device)
  t.strictSame((await bench.reaches(missed, 'completed')).response, { commandResponse: 'Showing "Hello"' })
  await second.sendTelemetry()
  t.match(await bench.view(device), { state: { display: { open: true, say: 'Hello' } } })
})
