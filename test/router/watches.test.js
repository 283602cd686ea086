import t from 'tap'
import { HOUR, MINUTE, SECOND } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'
import { ALARM, HOT, pathOf, startReactions } from './reactions-support.js'

const telemetry = (id) => `default/devices/${id}/telemetry/all`
const COLD_ROOM = { groups: ['cold'] }

async function setUp(t, start) {
  const bench = await startReactions(t, start)
  const { server, read } = bench
  const oven = await server.addDevice({ id: 'oven', ...COLD_ROOM })
  return {
    ...bench,
    oven,
    async report(id, ...readings) {
      const client = await server.connect()
      await Promise.all(readings.map((each) => client.publish(telemetry(id), each)))
    },
    /** The count once that much time has passed. The request and the first step let what is under way end. */
    async countAfter(ms, reaction) {
      await server.ok('PATCH', '/devices/oven', { name: 'Oven' })
      for (const step of [0, ms, 0]) await server.clock.advance(step)
      return (await read(reaction)).fireCount
    },
    async leave(client, id = 'oven') {
      client.socket.destroy()
      while ((await server.ok('GET', `/devices/${id}`)).online);
    },
  }
}

t.test('a condition without a field tests a bare payload', async (t) => {
  const { server, add, finalCounts } = await startReactions(t)
  const warm = await add({ topic: 'shed/temp', condition: { operator: '>', value: 30 } })
  const gone = await add({ topic: 'shed/LWT', condition: { operator: '!=', value: 'Online' } })
  const client = await server.connect()
  for (const payload of ['29', '30.5', '31\n', '{"a":1}', 'nan', '32', '12', '"40"'])
    await client.publish('shed/temp', payload)
  for (const payload of ['Online', '', '{}', 'Online', 'Offline', 'Offline']) await client.publish('shed/LWT', payload)
  t.strictSame(await finalCounts(warm, gone), [2, 1])
})

eachStore(t, 'a device fires once for each crossing, also in a burst', async (t, start) => {
  const { add, report, finalCounts } = await setUp(t, start)
  const reaction = await add({ deviceId: 'oven', condition: HOT })
  await report(
    'oven',
    ...Array.from({ length: 50 }, (_, n) => (n % 5 === 2 ? { other: 1 } : { temperature: n % 5 ? 80 : 70 })),
  )
  t.strictSame(await finalCounts(reaction), [10])
})

eachStore(
  t,
  'a "for" needs no further message, starts again after a break, and outlasts a restart',
  async (t, start) => {
    const { server, add, report, countAfter } = await setUp(t, start)
    const reaction = await add({ group: 'cold', condition: HOT, for: 600 })
    await report('oven', { temperature: 80 })
    t.equal(await countAfter(599 * SECOND, reaction), 0)
    await report('oven', { temperature: 70 }, { temperature: 80 })
    t.equal(await countAfter(5 * MINUTE, reaction), 0)
    await server.ok('PATCH', pathOf(reaction), { name: 'Another name' })
    await server.restart({ downFor: MINUTE })
    t.equal(await countAfter(4 * MINUTE - 1, reaction), 0)
    t.equal(await countAfter(1, reaction), 1)
    await report('oven', { temperature: 90 })
    await server.restart()
    t.equal(await countAfter(HOUR, reaction), 1)
  },
)

t.test('a group is watched as it is now, and a deleted device leaves nothing behind', async (t) => {
  const { server, add, report, countAfter } = await setUp(t)
  const reaction = await add({ group: 'cold', condition: HOT, for: 60 })
  await server.addDevice('late')
  await (await server.connect()).publish('$aws/things/late/shadow/update', { state: { reported: { temperature: 80 } } })
  await report('oven', { temperature: 80 })
  await server.ok('PATCH', '/devices/oven', { groups: [] })
  t.equal(await countAfter(MINUTE, reaction), 0)
  await server.ok('PATCH', '/devices/late', COLD_ROOM)
  t.equal(await countAfter(MINUTE, reaction), 1)
  await server.ok('DELETE', '/devices/late')
  await server.addDevice({ id: 'late', ...COLD_ROOM })
  await report('late', { temperature: 80 })
  t.equal(await countAfter(MINUTE, reaction), 2)
})

eachStore(t, 'each outage fires once, and a reconnect over an old connection is none', async (t, start) => {
  const { server, add, oven, countAfter, leave, read } = await setUp(t, start)
  const [offline, online] = [await add({ deviceId: 'oven', offline: true }), await add({ group: 'cold', online: true })]
  t.equal(await countAfter(MINUTE, offline), 0, 'one that has never connected has had no outage')
  await server.connect({ as: oven, clientId: 'oven' })
  t.equal(await countAfter(MINUTE, online), 1)
  let client = await server.connect({ as: oven, clientId: 'oven' })
  ;(await server.connect()).socket.destroy()
  t.strictSame([await countAfter(MINUTE, offline), (await read(online)).fireCount], [0, 1])
  for (const count of [1, 2]) {
    await leave(client)
    t.equal(await countAfter(SECOND, offline), count)
    client = await server.connect({ as: oven, clientId: 'oven' })
    t.equal(await countAfter(MINUTE, online), count + 1)
  }
})

eachStore(t, "the server's downtime is no absence", async (t, start) => {
  const { server, add, oven, countAfter, leave, read } = await setUp(t, start)
  await server.connect({ as: oven })
  const atOnce = await add({ deviceId: 'oven', offline: true })
  const slow = await add({ deviceId: 'oven', offline: true, for: 300 })
  const online = await add({ deviceId: 'oven', online: true })
  await server.restart({ downFor: HOUR })
  t.equal(await countAfter(20 * SECOND, atOnce), 0)
  const client = await server.connect({ as: oven })
  t.strictSame(
    [await countAfter(HOUR, atOnce), (await read(slow)).fireCount, (await read(online)).fireCount],
    [0, 0, 0],
  )
  await leave(client)
  t.equal(await countAfter(200 * SECOND, slow), 0)
  await server.restart({ downFor: HOUR })
  t.equal(await countAfter(99 * SECOND, slow), 0)
  t.equal(await countAfter(SECOND, slow), 1, 'but the time before it counts')
  t.equal((await read(atOnce)).fireCount, 1)
})

t.test('two reactions do not set each other off through a device', async (t) => {
  const { add, report, read, countAfter } = await setUp(t)
  const flip = (value) =>
    add(
      { deviceId: 'oven', condition: { field: 'on', operator: '==', value } },
      { publish: { topic: telemetry('oven'), payload: { on: !value } } },
    )
  const [first, second] = [await flip(true), await flip(false)]
  await report('oven', { on: 'ON' })
  t.strictSame([await countAfter(SECOND, first), await countAfter(SECOND, second)], [1, 0])
  t.match((await read(second)).lastSkip, { reason: /do not set each other off/ })
})

t.test('a trigger that could not work is refused, and so is a device that its creator may not see', async (t) => {
  const { server } = await setUp(t)
  await server.ok('PATCH', '/workspace/roles/door/permissions', {
    commands: { '*': { allowed: true, devices: ['door'] } },
    mqtt: { publish: ['alarm'] },
  })
  const { token } = await server.addUser('porter', 'door')
  const faultOf = async (when, more, options) =>
    JSON.stringify((await server.request('POST', '/reactions', { name: 'x', when, ...ALARM, ...more }, options)).body)
  t.match(await faultOf({ topic: 'a', for: 5 }), /when.for.*needs/)
  t.match(await faultOf({ deviceId: 'oven' }), /exactly one of .*condition/)
  t.match(await faultOf({ deviceId: 'oven', topic: 'a', online: true }), /exactly one of .*topic/)
  t.match(await faultOf({ deviceId: 'oven', condition: { operator: '>', value: 1 } }), /field.*is required/)
  t.match(await faultOf({ deviceId: 'ovn', offline: true }), /unknown_device/)
  t.match(await faultOf({ deviceId: 'oven', offline: true }, {}, { token }), /may not see the device/)
  t.match(await faultOf({ group: 'cold', offline: true }, {}, { token }), /may see no device/)
})

t.test(
  'guards are part of a condition: a window that opens fires it, and so does a value that turns true',
  async (t) => {
    const { server, add, report, countAfter, read } = await setUp(t)
    await server.addDevice('door')
    const onlyIf = [
      { between: ['17:00', '11 pm'] },
      { deviceId: 'door', field: 'open', operator: '==', value: false, maxAge: 40 * 3600 },
    ]
    await report('door', { open: false })
    const both = [
      await add({ topic: telemetry('oven'), condition: HOT }, { ...ALARM, onlyIf }),
      await add({ deviceId: 'oven', condition: HOT }, { ...ALARM, onlyIf }),
    ]
    const countsAfter = async (ms) => [await countAfter(ms, both[0]), await countAfter(0, both[1])]
    await report('oven', { temperature: 80 })
    t.strictSame(await countsAfter(5 * HOUR - 1), [0, 0])
    t.equal((await read(both[1])).lastSkip.reason, 'It is 12:00, which is not between 17:00 and 11 pm')
    t.strictSame(await countsAfter(1), [1, 1])
    await report('oven', { temperature: 81 })
    await report('door', { open: true })
    t.strictSame(await countsAfter(MINUTE), [1, 1])
    await report('door', { open: 'OFF' })
    t.strictSame(await countsAfter(0), [2, 2])
    await server.restart({ downFor: 24 * HOUR })
    t.strictSame(await countsAfter(0), [3, 3], 'the next evening')
    t.strictSame(await countsAfter(24 * HOUR), [3, 3], 'by now the value is too old')
    await report('door', { open: false })
    t.strictSame(await countsAfter(0), [4, 4])
    await report('oven', { temperature: 20 })
    t.strictSame(await countsAfter(24 * HOUR), [4, 4])
  },
)

t.test('a guard that passes while it is unknown is seen to turn false, and true again', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('rain')
  await server.ok('POST', '/reactions', {
    name: 'x',
    when: { topic: 'soil', condition: { operator: '<', value: 20 } },
    onlyIf: [{ deviceId: 'rain', field: 'wet', operator: '==', value: false, ifUnknown: 'run' }],
    publish: { topic: 'water', payload: 'on' },
  })
  const client = await server.watch('water')
  await client.publish('soil', '10')
  await client.take()
  for (const wet of [true, false]) {
    await client.publish('default/devices/rain/telemetry/all', { wet })
    await server.clock.advance(1000)
  }
  t.equal((await client.take()).text, 'on')
})

t.test('templates fill payloads only where that is asked for, and what a device sent stays text', async (t) => {
  const server = await startTestServer(t)
  const add = (action) => server.request('POST', '/reactions', { name: 'x', when: { topic: 'in' }, ...action })
  await server.addDevice('fan')
  const payload = { speed: '{{ payload.t | times: 2 }}', note: 'From {{ topic }}: {{ payload.say }}' }
  await add({ command: { deviceId: 'fan', type: 'run', payload, template: true } })
  await add({ publish: { topic: 'out/plain', payload } })
  await add({ publish: { topic: 'out/text', payload: '{"say": "{{ payload.say }}"}', template: true } })
  const strict = await add({ publish: { topic: 'out/none', payload: '{{ payload.typo }}', template: true } })
  const client = await server.watch('out/#')
  await client.publish('in', { t: 21.5, say: '", "x": "{{ 1 }}' })
  const sent = (await client.takeMany(2)).map((message) => JSON.parse(message.payload))
  t.strictSame(sent, [payload, { say: '", "x": "{{ 1 }}' }])
  t.strictSame((await server.ok('GET', '/commands'))[0].payload, { speed: 43, note: 'From in: ", "x": "{{ 1 }}' })
  t.match((await server.ok('GET', pathOf(strict.body))).lastFailure.message, /undefined variable: payload.typo/)
  t.match(
    (await add({ publish: { topic: 'out/{{ topic }}', payload, template: true } })).body.error.message,
    /not the topic/,
  )
  for (const body of ['{{ a', '{{ a | nosuch }}', { text: ['{% include "package.json" %}'] }])
    t.match(
      JSON.stringify((await add({ webhook: { url: 'http://127.0.0.1:9/', body } })).body),
      /webhook.body.* cannot be read/,
    )
})
