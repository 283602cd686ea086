import { parse } from 'csv-parse/sync'
import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { evaluate } from '../../dist/router/conditions.js'
import { readPayload } from '../../dist/router/readings/payloads.js'
import { backUp, entriesOf, newPlace, restoreInto, withBackend } from '../backup/support.js'
import { inStep, startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'
import { until } from './commands/bench.js'

const topicOf = (id) => `default/devices/${id}/telemetry`
const iso = (time) => new Date(time).toISOString()
const seriesOf = async (server, id, query = '') => (await server.ok('GET', `/devices/${id}/telemetry?${query}`)).series
const meansOf = async (...args) =>
  Object.fromEntries(
    Object.entries(await seriesOf(...args)).map(([field, all]) => [field, all.map(({ mean }) => mean)]),
  )
const brief = (points) => points.map(({ time, mean, count }) => [time, mean, count])

t.test('a payload is read as firmware writes it', async (t) => {
  const read = (text) => readPayload(Buffer.from(text), { maxRequestBytes: 2000, maxJsonDepth: 8 })
  for (const [text, value] of [
    ['{"rssi":-52,"temperature":nan}', { rssi: -52 }],
    ['{"a":NaN,"b":-Infinity,"c":+inf,"d":-nan,"e":1e999,"f":{"g":INF,"h":1}}\0', { f: { h: 1 } }],
    ['{"nan":"a \\" nan, inf","Power":[1,nan,3]}', { nan: 'a " nan, inf', Power: [1, null, 3] }],
    ['\ufeff [{"a":nan}]', [{}]],
    ...['nan', 'NaN', '-inf', 'Infinity', '', ' \n', 'null'].map((text) => [text, null]),
    ...['ON', 'True', 'eco mode', '007', '21,5', '12:30', '[INFO] up', 'info', 'Tür'].map((text) => [text, text]),
    [' 21.5\r\n', 21.5],
    ['"open"', 'open'],
    ['open\0', 'open'],
  ])
    t.strictSame(read(text), value, JSON.stringify(text))
  for (const bytes of ['{"a":', '{"a":nano}', '[1,', [0xff, 0xd8, 0xff], [1, 2, 3], 'x'.repeat(1001), '1'.repeat(2001)])
    t.throws(() => read(bytes), { status: /400|413/ })
})

t.test('a condition reads numbers and booleans that come as text', async (t) => {
  for (const [found, operator, value, verdict] of [
    ['21.5', '>', 20, true],
    ['1.2E+03', '==', 1200, true],
    ['ON', '==', true, true],
    ['off', '!=', false, false],
    [true, '==', 'on', true],
    ['TRUE', '==', 'OFF', false],
    ['1.10', '==', '1.1', false],
    ['only', '==', true, false],
  ])
    t.equal(
      evaluate({ field: 'a.b.1', operator, value }, { 'a.b': [0, found] }),
      verdict,
      `${found} ${operator} ${value}`,
    )
})

/** The API is asked on `here`, and messages go to both. */
function behaves(t, here, there) {
  const { clock } = here
  const read = (id) => here.ok('GET', `/devices/${id}`)
  const problemsOf = async (id) => {
    await inStep(here, there)
    return (await read(id)).problems
  }

  t.test('text, arrays and nan are kept as far as they can be, and the rest is a problem', async (t) => {
    await here.addDevice('meter')
    const client = await there.connect()
    await client.publish(topicOf('meter'), '{"rssi":-52,"temperature":nan,"volts":"21.5","Power":[10,20],"relay":"On"}')
    await client.publish(`${topicOf('meter')}/pump`, 'OFF')
    await client.publish(`${topicOf('meter')}/mode`, 'eco')
    await client.publish(`${topicOf('meter')}/depth`, 'nan')
    const state = { rssi: -52, volts: '21.5', Power: [10, 20], relay: 'On', pump: 'OFF', mode: 'eco' }
    t.strictSame((await read('meter')).state, state)
    const means = { 'Power.0': [10], 'Power.1': [20], pump: [0], relay: [1], rssi: [-52], volts: [21.5] }
    t.strictSame(await meansOf(here, 'meter'), means)
    t.strictSame(await problemsOf('meter'), [])

    for (const text of ['{"rssi":-1,', '{"rssi":-2,\x1b']) await client.publish(topicOf('meter'), text)
    await client.publish(`${topicOf('meter')}/photo`, Buffer.from([0xff, 0xd8, 0xff]))
    await client.publish(topicOf('meter'), { wave: Array.from({ length: 500 }, (_, n) => n), last: 1 })
    t.match(await problemsOf('meter'), [
      { code: 'too_many_fields', message: /first 32 of an array/ },
      { code: 'unreadable_reading', message: /photo.* ffd8ff/ },
      { code: 'unreadable_reading', message: /telemetry".* starts .*rssi.*-2,\\u001b"/, count: 2 },
    ])
    t.strictSame((await meansOf(here, 'meter')).last, [1])
  })

  t.test('two topics that give one field clash, until each has a name', async (t) => {
    await here.addDevice({ id: 'twin', telemetryTopics: ['twin/status/+'] })
    const [near, far] = [await here.connect(), await there.connect()]
    await near.publish('twin/status/switch:0', { apower: 40, Time: '2027-03-01T12:00:00' })
    await inStep(here, there)
    await far.publish('twin/status/switch:1', { apower: 50, Time: '2027-03-01T12:00:00' })
    const clash = {
      code: 'field_clash',
      message: /"twin\/status\/switch:0" and "twin\/status\/switch:1" both give "apower", so/,
    }
    t.match(await problemsOf('twin'), [clash])

    const named = [0, 1].map((n) => ({ topic: `pair/switch:${n}`, as: `switch${n}` }))
    const telemetryTopics = ['pair/#', ...named, { topic: 'pair/temp/state', as: 'temp' }]
    t.strictSame((await here.addDevice({ id: 'pair', telemetryTopics })).telemetryTopics, telemetryTopics)
    await near.publish('pair/switch:0', { apower: 40, output: true })
    await far.publish('pair/switch:1', { apower: 50 })
    await far.publish('pair/switch:0', { output: false })
    await far.publish('pair/temp/state', '7.5')
    t.strictSame((await read('pair')).state, {
      switch0: { apower: 40, output: false },
      switch1: { apower: 50 },
      temp: 7.5,
    })
    const means = { 'switch0.apower': [40], 'switch0.output': [0.5], 'switch1.apower': [50], temp: [7.5] }
    t.strictSame([await meansOf(here, 'pair'), await problemsOf('pair')], [means, []])
    for (const entries of [
      [{ topic: 'a' }],
      [{ topic: 'a', as: ' b' }],
      [{ topic: 'a/#/b', as: 'b' }],
      [named[0], named[0]],
    ])
      t.equal((await here.request('PATCH', '/devices/pair', { telemetryTopics: entries })).status, 400)
  })

  t.test('readings are filed under their own times, and an older one replaces and fires nothing', async (t) => {
    await here.addDevice({ id: 'logger', timeField: 'ts', telemetryTopics: ['field/logger'] })
    const when = { topic: 'field/logger', condition: { field: 'temp', operator: '>', value: 30 } }
    const { reactionId } = await here.ok('POST', '/reactions', {
      name: 'Hot',
      when,
      publish: { topic: 'hot', payload: 'hot' },
    })
    const [near, far] = [await here.connect(), await there.connect()]
    await clock.advance(MINUTE - (clock.now() % MINUTE))
    const now = clock.now()
    const ago = (minutes) => now - minutes * MINUTE
    await near.publish('field/logger', { ts: iso(ago(2)), temp: 20 })
    await far.publish('field/logger', [
      { ts: ago(3 * 24 * 60) / 1000, values: { temp: 41, soil: 1 } },
      { ts: ago(61), values: { temp: 42, soil: 3 } },
      { ts: ago(62), temp: 43, soil: 2 },
    ])
    await far.publish('field/logger', { ts: ago(3), temp: 44 })
    await far.publish('field/logger', [
      { ts: now + HOUR, temp: 45 },
      { ts: now - 31 * DAY, temp: 46 },
      { ts: 12, temp: 47 },
    ])
    t.strictSame((await read('logger')).state, { temp: 20, soil: 3 })
    t.match(await problemsOf('logger'), [{ code: 'bad_time', message: /in the future.* 2 more/ }])
    const fireCount = async () => (await here.ok('GET', `/reactions/${reactionId}`)).fireCount
    t.equal(await fireCount(), 0)

    const filed = [
      [3 * 24 * 60, 41],
      [62, 43],
      [61, 42],
      [3, 44],
      [2, 20],
    ].map(([n, mean]) => [iso(ago(n)), mean, 1])
    for (const wait of [0, MINUTE, HOUR]) {
      await clock.advance(wait)
      t.strictSame(brief((await seriesOf(here, 'logger', `step=minute&from=${now - 40 * DAY}`)).temp), filed)
      t.strictSame(brief((await seriesOf(here, 'logger', `from=${ago(61)}&to=${ago(3)}`)).temp), filed.slice(2, 4))
    }

    // Each is the newest when it comes, even if the next is stored with it.
    const burst = [35, 10, 36].map((temp, index) => [
      { ts: now + index, temp: 0 },
      { ts: now + index + 0.6, temp },
    ])
    await Promise.all(burst.map((list) => far.publish('field/logger', list)))
    t.equal(await until(fireCount, (count) => count >= 2), 2)
  })

  t.test('a role reads what it may see, in Prometheus too, and commands none of it', async (t) => {
    for (const [id, groups] of [
      ['seen', []],
      ['bed', ['beds']],
      ['tap', ['beds']],
    ])
      await here.addDevice({ id, groups })
    const client = await there.connect()
    await client.publish(topicOf('seen'), { 'a.b': 1, a: { b: 2 }, 'say "\\\n': '3', on: 'ON', note: 'text' })
    await client.publish('$aws/things/bed/shadow/update', { state: { reported: { soil: 0.25 } } })
    const path = '/workspace/roles/watcher/permissions'
    const see = { devices: ['seen'], deviceGroups: ['beds'] }
    await here.ok('PATCH', path, { see })
    t.strictSame((await here.ok('PATCH', path, { commands: { ping: { allowed: true, devices: ['tap'] } } })).see, see)
    const as = await here.addUser('wendy', 'watcher')
    const { body, headers } = await there.request('GET', '/metrics/readings', undefined, as)
    t.match(headers['content-type'], 'text/plain; version=0.0.4')
    // Devices that two nodes add in one millisecond have no order.
    t.strictSame(
      body
        .split('\n')
        .filter((line) => line.startsWith('signalbox'))
        .sort(),
      [
        ...['seen', 'bed', 'tap'].map((id) => `signalbox_device_online{device="${id}"} 0`),
        'signalbox_reading{device="seen",field="a.b"} 2',
        'signalbox_reading{device="seen",field="say \\"\\\\\\n"} 3',
        'signalbox_reading{device="seen",field="on"} 1',
        'signalbox_reading{device="bed",field="soil"} 0.25',
      ].sort(),
    )
    const statusOf = async (...request) => (await there.request(request[0], request[1], request[2], as)).status
    t.equal(await statusOf('GET', '/devices/seen/telemetry'), 200)
    t.equal(await statusOf('GET', '/devices/meter/telemetry'), 403)
    t.equal(await statusOf('POST', '/devices/bed/commands/ping', {}), 403)
    const batch = await there.ok('POST', '/devices/batch/commands', { group: 'beds', type: 'ping', payload: {} }, as)
    t.strictSame(
      batch.results.map(({ deviceId }) => deviceId),
      ['tap'],
    )
    for (const [given, status] of [
      [true, 200],
      [{}, 403],
      [see, 200],
      [null, 403],
    ]) {
      await here.ok('PATCH', path, { see: given })
      t.equal(await statusOf('GET', '/devices/seen'), status, JSON.stringify(given))
    }
  })
}

t.test('on the embedded store', async (t) => {
  const server = await startTestServer(t)
  behaves(t, server, server)

  t.test('a topic that carries answers too takes readings with nan', async (t) => {
    const as = await server.addDevice({ id: 'press', dialect: 'cococo' })
    await (await server.connect({ as })).publish('d/press/s', '{"bar":2,"temp":nan}')
    t.has(await server.ok('GET', '/devices/press'), { state: { bar: 2 }, problems: { length: 0 } })
  })
})

t.test('across two nodes on Redis', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  behaves(t, a, b)
})

t.test("steps follow a zone's calendar, through a change of its clocks", async (t) => {
  const server = await startTestServer(t, { now: '2027-04-02T12:00:00Z' })
  await server.addDevice({ id: 'rain', timeField: 'ts' })
  const first = Date.parse('2027-03-26T23:00:00Z')
  const readings = Array.from({ length: 6 * 24 }, (_, hour) => ({ ts: first + hour * HOUR, mm: 1 }))
  await (await server.connect()).publish(topicOf('rain'), readings)
  const counts = async (query) => (await seriesOf(server, 'rain', query)).mm.map(({ time, count }) => [time, count])
  const days = 'step=day&timezone=Europe/Berlin&from=2027-03-27 15:00&to=2027-03-30'.replace(' ', '%20')
  t.strictSame(await counts(days), [
    ['2027-03-26T23:00:00.000Z', 24],
    ['2027-03-27T23:00:00.000Z', 23],
    ['2027-03-28T22:00:00.000Z', 24],
  ])
  t.strictSame(await counts('step=month&timezone=america/new_york&from=2027-01-01'), [
    ['2027-03-01T05:00:00.000Z', 125],
    ['2027-04-01T04:00:00.000Z', 19],
  ])
  t.strictSame((await counts('step=hour&timezone=Asia/Kolkata&from=2027-03-01'))[0], ['2027-03-26T22:30:00.000Z', 1])
  const rows = parse(await server.ok('GET', `/devices/rain/telemetry?${days}&format=csv`), { columns: true })
  t.strictSame(
    rows.map(({ localTime }) => localTime),
    ['2027-03-27 00:00', '2027-03-28 00:00', '2027-03-29 00:00'],
  )
  for (const query of ['step=week', 'step=day&timezone=IST', `${days}&points=2`])
    t.equal((await server.request('GET', `/devices/rain/telemetry?${query}`)).status, 400, query)
})

t.test('hourly summaries outlast the minutes, are in backups, and go with age or their device', async (t) => {
  const settings = { telemetryDays: 10, summaryDays: 40, timezone: 'Asia/Kolkata' }
  const server = await startTestServer(t, { settings })
  const { clock } = server
  const ids = ['a', 'b']
  const first = Date.parse('2027-02-22T00:00:00+05:30')
  const readings = Array.from({ length: 7 * 24 * 6 }, (_, n) => ({ ts: first + n * 10 * MINUTE, level: n }))
  for (const id of ids) {
    await server.addDevice({ id, timeField: 'ts' })
    await (await server.connect()).publish(topicOf(id), readings)
  }
  const levels = async (from, step) => (await seriesOf(from, 'a', `from=2027-01-01&${step}`)).level ?? []
  const [days, hours] = [await levels(server, 'step=day'), await levels(server, 'step=hour')]
  t.strictSame([days.length, hours.length], [7, 168])
  t.strictSame(days[0], { time: iso(first), min: 0, mean: 71.5, max: 143, count: 144 })
  for (const wait of [6 * DAY, HOUR, 10 * DAY]) {
    await clock.advance(wait)
    t.strictSame([await levels(server, 'step=day'), await levels(server, 'step=hour')], [days, hours])
  }
  t.strictSame(await levels(server, 'step=minute'), [])
  t.strictSame(await levels(server, 'points=50000'), hours, 'no point claims to be finer than its summary')

  const place = await newPlace(t, redisMissing ? 'embedded' : 'Redis')
  await restoreInto(place, await backUp(server), { clock })
  const restored = await startTestServer(t, { settings: { ...place, timezone: settings.timezone }, now: clock.now() })
  t.strictSame(await levels(restored, 'step=day'), days)
  await (await restored.connect()).publish(topicOf('a'), { ts: clock.now() - DAY, level: -1 })
  await (await restored.connect()).publish(topicOf('a'), { ts: clock.now() - 2 * DAY, level: -2 })
  t.strictSame((await restored.ok('GET', '/devices/a')).state, { level: -1 })

  await server.ok('DELETE', '/devices/b')
  await clock.advanceTo(first + 44 * DAY)
  t.strictSame(await levels(server, 'step=day'), days.slice(4))
  await server.stop()
  const entries = await withBackend(server.settings, (backend) => entriesOf(backend.snapshot()))
  t.equal(entries.filter(({ key }) => key.startsWith('history-')).length, 4, "a's last three days, in four of UTC's")
})

t.test("a month's backlog that was acknowledged survives a kill, and is summed up whole", async (t) => {
  const killed = await startServerProcess(t)
  await killed.addDevice({ id: 'logger', timeField: 'ts' })
  const now = Date.now()
  const readings = Array.from({ length: 20_000 }, (_, n) => ({ ts: now - n * 2 * MINUTE, level: n }))
  await (await killed.connect()).publish(topicOf('logger'), readings)
  await killed.kill()
  const server = await startTestServer(t, { settings: killed.settings, now })
  for (const wait of [0, HOUR, 31 * DAY]) {
    await server.clock.advance(wait)
    const { level } = await seriesOf(server, 'logger', `points=1&from=${now - 30 * DAY}&to=${now + HOUR}`)
    t.match(level, [{ min: 0, mean: 9999.5, max: 19_999, count: 20_000 }])
  }
})
