import t from 'tap'
import { FORBIDDEN, only, startGoverned, unread } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const [[deiot], [cococo], [neo], [biot]] = await Promise.all(
  ['deiot', 'cococo', 'neo', 'biot'].map((dialect) => bench.online({ id: dialect, dialect })),
)
const rules = { ...only(deiot, cococo, neo, biot), reboot: { allowed: false } }
const user = await bench.userWith(rules)
/** Hears all that any device could be sent. */
const watcher = await server.watch(['default/#', 'd/#', 'cmd/neo/neo/#', '$aws/things/#'])
await unread(watcher)

const TOPICS = [
  'default/devices/deiot/commands/reboot',
  'd/cococo/i',
  'cmd/neo/neo/req',
  '$aws/things/biot/shadow/name/reboot/update',
  '$aws/things/biot/shadow/name/reboot/update/delta',
  '$aws/things/neo/shadow/update',
]
const body = { module: 'reboot', state: { desired: { reboot: true } } }
const scheduling = (publishTopic) => ({ publishTopic, executeAt: bench.timeIn(0), operation: body })

async function nothingGotThrough(t) {
  await bench.pass(10)
  t.strictSame(await unread(watcher), [])
  t.strictSame(await server.ok('GET', '/schedules'), [])
}

t.test('a role without MQTT rights gets nowhere by publish, will or subscription', async (t) => {
  const client = await server.connect({ as: user })
  for (const topic of TOPICS) {
    for (const qos of [0, 1, 2]) await client.publish(topic, body, { qos, retain: true })
    await (await server.tryConnect({ as: user, will: { topic, payload: JSON.stringify(body), qos: 1 } })).drop()
  }
  t.strictSame(await client.subscribe(['#', TOPICS[0], '$aws/things/biot/shadow/#']), [128, 128, 128])
  await nothingGotThrough(t)
})

t.test('it gets nowhere by the publish of a schedule or reaction', async (t) => {
  const when = { topic: 'default/devices/deiot/telemetry' }
  for (const topic of [...TOPICS, 'cmd/neo/schedule/req']) {
    const publish = { topic, payload: body }
    t.match(await user.request('POST', '/schedules', { schedule: { time: bench.timeIn(1) }, publish }), FORBIDDEN)
    t.match(await user.request('POST', '/reactions', { name: 'r', when, publish }), FORBIDDEN)
  }
  await nothingGotThrough(t)
})

t.test("it gets nowhere by neo's schedule topics, even if it may use those", async (t) => {
  await (await server.connect({ as: user })).publish('cmd/neo/schedule/req', scheduling(TOPICS[2]))
  const planner = await bench.userWith(rules, {
    publish: ['cmd/neo/schedule/#', 'dt/neo/scheduled/req'],
    subscribe: true,
  })
  const client = await server.watch('cmd/neo/schedule/res', { as: planner })
  const ask = async (request) => {
    await client.publish('cmd/neo/schedule/req', request)
    return (await client.take()).json.error?.code
  }
  for (const topic of TOPICS) {
    t.equal(await ask(scheduling(topic)), 'forbidden', topic)
    t.equal(await ask({ ...scheduling('dt/neo/scheduled/req'), responseTopic: topic }), 'invalid_topic')
  }
  await nothingGotThrough(t)
})

t.test('it gets nowhere by writing a shadow or starting a session', async (t) => {
  for (const path of ['/things/biot/shadow?name=reboot', '/things/neo/shadow'])
    for (const method of ['POST', 'DELETE']) t.equal((await user.request(method, path, body)).status, 403)
  t.match(await user.request('POST', '/devices/biot/sessions/reboot', {}), FORBIDDEN)
  await nothingGotThrough(t)
})

t.test('a crafted type or device id does not become another topic', async (t) => {
  const socket = await bench.socket(t, user)
  const codeOf = async (deviceId, type) => (await socket.emitWithAck('command', { deviceId, type })).error?.code
  for (const type of ['x/../reboot', 'reboot ', 'reboot\n', 'reboot\0', '#', '*', 'ack', 'environmentData']) {
    t.equal((await user.request('POST', `/devices/deiot/commands/${encodeURIComponent(type)}`)).status, 400, type)
    t.equal(await codeOf('biot', type), 'invalid_request')
  }
  t.match(await user.request('POST', '/devices/deiot/commands/%72eboot'), FORBIDDEN)
  t.equal(await codeOf('deiot', ['reboot']), 'invalid_request')
  t.equal(await codeOf('neo', 'reboot.'), 'invalid_request')
  t.equal(await codeOf('deiot/commands/reboot', 'a'), 'forbidden')
  const narrow = await bench.userWith({ a: { allowed: true } })
  for (const type of ['constructor', '__proto__', 'A'])
    t.match(await narrow.request('POST', `/devices/deiot/commands/${type}`), FORBIDDEN, type)
  await nothingGotThrough(t)
})

t.test('a crafted payload does not become another command, nor pass a rule', async (t) => {
  const statusOf = async (as, path, payload) => (await as.request('POST', `/devices/${path}`, payload)).status
  t.equal(await statusOf(user, 'cococo/commands/control', { type: 'command', action: 'reboot' }), 400)
  t.equal(await statusOf(user, 'deiot/commands/a', { commandId: 'cmd_other' }), 400)
  for (const options of [{ verbatim: { topic: TOPICS[0], text: '{}' } }, { requireApproval: false }])
    t.equal(await statusOf(user, 'deiot/commands/a', { options }), 400)
  const capped = await bench.userWith({ a: { allowed: true, fields: ['n'], maxValue: { n: 5 } } })
  for (const text of ['{"__proto__":{"n":9}}', '{"n":1,"n":9}', '{"\\u006e":9}'])
    t.equal(await statusOf(capped, 'deiot/commands/a', text), 403, text)
  await nothingGotThrough(t)

  const sent = async (path, payload) => (await statusOf(user, path, payload)) && (await watcher.take())
  const claims = { module: 'reboot', action: 'reboot', responseTopic: TOPICS[0] }
  const operation = (await sent('neo/commands/print', claims)).json
  t.match(operation, { module: 'print', options: claims, responseTopic: /^cmd\/neo\/neo\/res\// })
  t.hasStrict((await sent('cococo/commands/beep', claims)).json, { action: 'beep', parameters: claims })
  const { payload } = await user.ok('POST', '/devices/deiot/commands/a', '{"n":9,"n":1}')
  t.notMatch((await watcher.take()).text, '"n":9', 'the device gets what was checked, not what was written')
  t.strictSame(payload, { n: 1 })
})

t.test("it cannot borrow the rights of someone else's schedule or reaction", async (t) => {
  const [command, when] = [{ deviceId: 'deiot', type: 'reboot' }, { topic: 'default/devices/deiot/telemetry' }]
  const schedule = `/schedules/${(await bench.schedule(server, { command }, 1e6)).scheduleId}`
  const reaction = `/reactions/${(await server.ok('POST', '/reactions', { name: 'r', when, command })).reactionId}`
  const own = `/schedules/${(await bench.schedule(user, { command: { ...command, type: 'a' } }, 1e6)).scheduleId}`
  for (const [method, path, edit] of [
    ['POST', `${schedule}/run`],
    ['PATCH', schedule, { schedule: { time: bench.timeIn(1) } }],
    ['DELETE', schedule],
    ['PATCH', reaction, { when: { topic: '$aws/events/#' } }],
    ['DELETE', reaction],
    ['PATCH', own, { command }],
  ])
    t.match(await user.request(method, path, edit), FORBIDDEN, `${method} ${path}`)
  await bench.pass(10)
  t.strictSame(await unread(watcher), [])
})

t.test('an MQTT right opens its own topics and no others', async (t) => {
  const shadow = '$aws/things/neo/shadow'
  const holder = await bench.userWith({}, { publish: [TOPICS[1], `${shadow}/update`] })
  const client = await server.connect({ as: holder })
  for (const topic of TOPICS.slice(0, 3)) await client.publish(topic, { topic })
  t.strictSame(await unread(watcher), [{ topic: TOPICS[1] }])
  const write = async (path) => (await holder.request('POST', path, { state: body.state })).status
  t.strictSame([await write('/things/neo/shadow'), await write('/things/neo/shadow?name=a')], [200, 403])
})
