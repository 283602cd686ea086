import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import t from 'tap'
import { ADMIN } from '../support/server.js'
import { refusal, startBench, statusesOf, unread } from './commands/bench.js'

const V5 = { protocolVersion: 5 }
const acme = {
  name: 'acme',
  topics: (id) => ({ publish: [`acme/${id}/done`], subscribe: [`acme/${id}/do`] }),
  commandFilter: 'acme/+/do',
  answerFilters: ['acme/+/done'],
  commandTopic: (id) => `acme/${id}/do`,
  encode: ({ type }) => ({ type }),
  decode: () => ({ answer: { kind: 'succeeded' } }),
}
const bench = await startBench(t, { settings: { plugins: [({ addDialect }) => addDialect(acme)] } })
const { server } = bench
const asking = (responseTopic, text = 'ticket') => ({
  properties: { responseTopic, correlationData: Buffer.from(text) },
})
const correlationOf = ({ properties }) => properties?.correlationData?.toString()

t.test(
  'a shadow request is answered with its Correlation Data, on the usual topic and its Response Topic',
  async (t) => {
    const shadow = '$aws/things/lamp/shadow'
    const user = await server.watch([`${shadow}/+/+`, 'replies/#'], V5)
    await user.publish(`${shadow}/get`, '', asking('replies/1', 'first'))
    for (const reply of [await user.take(`${shadow}/get/rejected`), await user.take('replies/1')])
      t.same([reply.json.code, correlationOf(reply)], [404, 'first'])

    await user.publish(`${shadow}/update`, { state: { desired: { on: true } } }, asking('replies/2', 'second'))
    for (const reply of [await user.take(`${shadow}/update/accepted`), await user.take('replies/2')])
      t.same([reply.json.version, correlationOf(reply)], [1, 'second'])
    t.same((await user.takeMany(2)).map(correlationOf), [undefined, undefined], 'delta and documents are no replies')

    await user.publish(`${shadow}/get`, '', asking(`${shadow}/get/accepted`))
    t.equal((await unread(user)).length, 1, 'the usual topic as the Response Topic gets one reply')

    const login = ['-h', '127.0.0.1', '-p', String(server.ports.mqtt), '-u', ADMIN.name, '-P', ADMIN.token]
    const request = ['-V', '5', '-t', `${shadow}/get`, '-e', 'replies/rr', '-n', '-W', '10']
    const { stdout } = await promisify(execFile)('mosquitto_rr', [...login, ...request])
    t.same(JSON.parse(stdout).state.desired, { on: true })
    await user.end()
  },
)

t.test('a Response Topic is no way to publish, or to read, past the rights of the requester', async (t) => {
  const device = await bench.add({ topics: { publish: ['$aws/things/lamp/shadow/get'], subscribe: ['own/#'] } })
  const own = `$aws/things/${device.id}/shadow/get`
  const client = await server.connect({ as: device, ...V5 })
  await client.subscribe(`${own}/+`)
  const forbidden = ['others/inbox', `default/devices/${device.id}/commands/reboot`, `${own}/x`]
  const watcher = await server.watch([...forbidden, 'own/#'])
  for (const topic of forbidden) {
    await client.publish(own, '', asking(topic))
    t.equal(correlationOf(await client.take(`${own}/rejected`)), 'ticket')
  }
  await client.publish('$aws/things/lamp/shadow/get', '', asking('own/inbox'))
  t.same(await unread(watcher), [])
  const { problems } = await bench.view(device)
  t.equal(problems.filter(({ message }) => message.startsWith('Sent no reply to the Response Topic')).length, 4)
  await watcher.end()
})

t.test("neo's schedule requests are answered in the same way", async (t) => {
  const user = await server.watch(['dt/neo/scheduled/res', 'replies/#'], V5)
  await user.publish('dt/neo/scheduled/req', '', asking('replies/list'))
  for (const reply of [await user.take('dt/neo/scheduled/res'), await user.take('replies/list')])
    t.same([reply.json, correlationOf(reply)], [{ scheduledOperations: [] }, 'ticket'])
  await user.publish('dt/neo/scheduled/req', { responseTopic: 'replies/both' }, asking('replies/both'))
  t.equal((await unread(user)).length, 1)
})

const RESULTS = {
  acme: [(id) => `acme/${id}/done`, {}],
  deiot: [(id) => `default/devices/${id}/commands/response`, { status: 'success' }],
  cococo: [(id) => `d/${id}/s`, { status: 'completed' }],
  neo: [(id, commandId) => `cmd/neo/${id}/res/${commandId}`, { commandResponse: 'done' }],
  biot: [
    (id) => `$aws/things/${id}/shadow/name/run/update`,
    { state: { reported: { metadata: { completionState: 'COMPLETED' } } } },
  ],
}
for (const [dialect, [resultTopic, result]] of Object.entries(RESULTS)) {
  t.test(`in the dialect ${dialect} a command carries its properties, and is answered by them alone`, async (t) => {
    const device = await bench.add({ dialect })
    const older = await bench.send(device, dialect === 'biot' ? 'other' : 'run')
    const command = await bench.send(device, 'run', { options: { expireAfter: 100 } })
    await bench.pass(40)
    const client = await bench.listen(device, dialect === 'acme' ? { ...V5, filter: `acme/${device.id}/do` } : V5)
    let message
    do message = await client.take()
    while (correlationOf(message) !== command.commandId)
    const { responseTopic, correlationData, ...rest } = message.properties
    t.equal(responseTopic, resultTopic(device.id, command.commandId))
    t.same(rest, { messageExpiryInterval: 60, contentType: 'application/json' })
    const topic = dialect === 'neo' ? `cmd/neo/${device.id}/res` : responseTopic
    await client.publish(topic, result, { properties: { correlationData } })
    t.same([await bench.statusOf(command), await bench.statusOf(older)], ['completed', 'delivered'])
    t.same((await bench.view(device)).state, {}, 'the answer is no telemetry')
  })
}

t.test("Correlation Data neither answers for another device nor outweighs the answer's own id", async (t) => {
  const [[one, first], [other, second]] = [await bench.online({}, V5), await bench.online({}, V5)]
  const [a, b] = [await bench.deliver(one, first, 'a'), await bench.deliver(one, first, 'b')]
  const respond = (client, { id }, body) =>
    client.publish(`default/devices/${id}/commands/response`, body, asking(undefined, a.commandId))
  await respond(second, other, { status: 'success' })
  await respond(first, one, { status: 'success', commandId: b.commandId })
  t.same([await bench.statusOf(a), await bench.statusOf(b)], ['delivered', 'completed'])
})

t.test('a command that the connection will not take fails, and is not tried again', async (t) => {
  const [device, client] = await bench.online({}, { ...V5, autoAck: false, properties: { maximumPacketSize: 500 } })
  const options = { retryCount: 3 }
  const large = await bench.run(device, 'flash', { image: 'x'.repeat(500), options })
  t.match(large, { status: 'failed', failure: { code: 'too_large' }, attempts: 1, deliveredAt: null })
  const small = await bench.send(device, 'flash', { options })
  const { messageId, json } = await client.take()
  t.equal(json.commandId, small.commandId)
  client.send({ cmd: 'puback', messageId, reasonCode: 0x97 })
  const refused = await bench.reaches(small, 'failed')
  t.same([refused.failure.code, statusesOf(refused)], ['rejected', ['queued', 'sent', 'failed']])
  await bench.pass(60)
  t.same(await unread(client), [])
})

t.test("a shared subscription is not a device's subscription to its commands", async (t) => {
  for (const protocolVersion of [4, 5]) {
    const device = await bench.add()
    const filter = `default/devices/${device.id}/commands/#`
    const client = await server.connect({ as: device, protocolVersion })
    t.same(await client.subscribe(`$share/workers/${filter}`), [1])
    const command = await bench.send(device, 'open')
    t.same([await unread(client), await bench.statusOf(command)], [[], 'queued'])
    await client.subscribe(filter)
    await bench.reaches(command, 'delivered')
    t.equal((await unread(client)).length, 1, 'and with both it comes once')
  }
})

t.test('a schedule and a reaction publish with properties', async (t) => {
  const properties = {
    payloadFormatIndicator: true,
    messageExpiryInterval: 20,
    contentType: 'text/plain',
    responseTopic: 'back',
    correlationData: 'größe',
    userProperties: { site: 'north', tag: ['a', 'b'] },
  }
  const written = (message) =>
    JSON.parse(JSON.stringify({ ...message.properties, correlationData: correlationOf(message) }))
  const schedule = (topic, given = properties) =>
    server.request('POST', '/schedules', {
      schedule: { time: bench.timeIn(5) },
      publish: { topic, payload: 'hi', properties: given },
    })
  const user = await server.watch('news/#', V5)
  const [device, absent] = [await bench.add(), await bench.add()]
  t.same((await schedule('news/scheduled')).body.publish.properties, properties)
  for (const { id } of [device, absent]) await schedule(`default/devices/${id}/commands/say`)
  await server.ok('POST', '/reactions', {
    name: 'Bell',
    when: { topic: 'bell' },
    publish: { topic: 'news/rung', payload: '', properties },
  })
  await user.publish('bell')
  t.same(written(await user.take('news/rung')), properties)
  await bench.pass(5)
  t.same(written(await user.take('news/scheduled')), properties)
  await bench.pass(15)
  t.same(written(await (await bench.listen(device, V5)).take()), { ...properties, messageExpiryInterval: 5 })
  await bench.pass(5)
  t.match(await server.ok('GET', `/devices/${absent.id}/commands/history`), [{ status: 'expired' }])

  for (const [given, message] of [
    [{ topicAlias: 1 }, /topicAlias" is not a known field/],
    [{ responseTopic: 'a/#' }, /responseTopic: .* wildcard/],
    [{ contentType: 'a\0' }, /contentType" has a character/],
    [{ correlationData: 'ö'.repeat(40_000) }, /correlationData" has a text of over 65535 bytes/],
    [{ userProperties: { count: 1 } }, /userProperties.count" must be of type string/],
    [{ messageExpiryInterval: 0 }, /messageExpiryInterval/],
  ])
    t.match(await schedule('news/bad', given), refusal(400, message))
})
