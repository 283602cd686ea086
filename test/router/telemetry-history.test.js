import { parse } from 'csv-parse/sync'
import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { backUp, entriesOf, newPlace, restoreInto, withBackend } from '../backup/support.js'
import { startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { until } from './commands/bench.js'

const topicOf = (id) => `default/devices/${id}/telemetry`
const iso = (time) => new Date(time).toISOString()
const seriesOf = async (server, id, query = '') => (await server.ok('GET', `/devices/${id}/telemetry?${query}`)).series
const valuesOf = (points) => points.map(({ min, mean, max, count }) => [min, mean, max, count])

/** The API is asked on `here`, and messages go to both. */
function behaves(t, here, there) {
  const { clock } = here
  const nextMinute = () => clock.advance(MINUTE - (clock.now() % MINUTE))

  t.test('each reading counts once in its minute, whether that is open, stored or packed', async (t) => {
    await here.addDevice('boiler')
    const [near, far] = [await here.connect(), await there.connect()]
    await nextMinute()
    const start = clock.now()
    await near.publish(topicOf('boiler'), { temp: 20, pump: { on: true }, note: 'text' })
    await far.publish(topicOf('boiler'), { temp: 23, pump: { on: false } })
    await nextMinute()
    await far.publish('$aws/things/boiler/shadow/update', { state: { reported: { temp: -5 }, desired: { goal: 1 } } })
    await there.ok('POST', '/things/boiler/shadow', { state: { reported: { note: 'no number' } } })
    await there.ok('POST', '/things/boiler/shadow?name=other', { state: { reported: { temp: 99 } } })
    const expected = {
      'pump.on': [{ time: iso(start), min: 0, mean: 0.5, max: 1, count: 2 }],
      temp: [
        { time: iso(start), min: 20, mean: 21.5, max: 23, count: 2 },
        { time: iso(start + MINUTE), min: -5, mean: -5, max: -5, count: 1 },
      ],
    }
    for (const wait of [0, MINUTE, HOUR, HOUR]) {
      await clock.advance(wait)
      t.strictSame(await seriesOf(here, 'boiler'), expected)
    }
    const coarse = await seriesOf(here, 'boiler', 'fields=temp,%20other&points=1')
    t.strictSame([valuesOf(coarse.temp), coarse.other], [[[-5, 12.6666666666667, 23, 3]], []])
    t.strictSame(await seriesOf(here, 'boiler', `from=${start + MINUTE}`), { temp: [expected.temp[1]] })
    t.strictSame((await seriesOf(here, 'boiler', `to=${iso(start + 1000)}`)).temp, [expected.temp[0]])
  })

  t.test("telemetryTopics take JSON and bare numbers from anyone, once, until they're changed", async (t) => {
    const telemetryTopics = ['home/den/#', 'home/den/+', 'meter/power', 'default/devices/den/#']
    t.strictSame((await here.addDevice({ id: 'den', telemetryTopics })).telemetryTopics, telemetryTopics)
    const client = await there.connect()
    const messages = [
      ['home/den/temp', '21.5\n'],
      ['home/den/a/temp', '3'],
      ['meter/power', '7'],
      ['home/den', { lux: 4 }],
      ['home/den/mode', 'eco'],
      [topicOf('den'), { lux: 6 }],
    ]
    for (const message of messages) await client.publish(...message)
    await here.ok('PATCH', '/devices/den', { telemetryTopics: [] })
    await client.publish('meter/power', '100')
    const series = Object.entries(await seriesOf(here, 'den')).map(([field, [{ mean, count }]]) => [field, mean, count])
    t.strictSame(series, [
      ['a/temp', 3, 1],
      ['lux', 5, 2],
      ['power', 7, 1],
      ['temp', 21.5, 1],
    ])
    t.strictSame((await here.ok('GET', '/devices/den')).state, {
      temp: 21.5,
      'a/temp': 3,
      power: 7,
      lux: 6,
      mode: 'eco',
    })
    for (const filter of ['a/#/b', '$SYS/broker/uptime'])
      t.equal((await here.request('PATCH', '/devices/den', { telemetryTopics: [filter] })).status, 400, filter)
  })

  t.test('a device is offline from the end of its last connection to its next', async (t) => {
    const as = await here.addDevice('gate')
    const outages = (query = '') => here.ok('GET', `/devices/gate/outages?${query}`)
    t.strictSame(await outages(), [])
    const [first, second] = [await here.connect({ as }), await there.connect({ as })]
    await first.end()
    t.strictSame(await outages(), [])
    await clock.advance(MINUTE)
    const left = clock.now()
    await second.end()
    t.strictSame(await until(outages, ({ length }) => length > 0), [{ from: iso(left), to: null }])
    await clock.advance(5 * MINUTE)
    for (const node of [there, here]) await node.connect({ as, clientId: 'gate' })
    const spans = [{ from: iso(left), to: iso(left + 5 * MINUTE) }]
    t.strictSame(await outages(), spans)
    t.strictSame(await outages(`from=${left + MINUTE}&to=${left + 2 * MINUTE}`), spans)
    t.strictSame(await outages(`to=${left - 1}`), [])
  })
}

t.test('on the embedded store', async (t) => {
  const server = await startTestServer(t)
  behaves(t, server, server)

  t.test('names stay text in CSV, and only the first 100 are kept', async (t) => {
    await server.addDevice('odd')
    const client = await server.connect()
    await client.publish(topicOf('odd'), '{"=1+1":-1,"a,\\"b\\";@c":2,"__proto__":3,"°C":4}')
    const { body, headers } = await server.request('GET', '/devices/odd/telemetry?format=csv')
    t.match(headers['content-type'], 'text/csv')
    const rows = parse(body, { bom: true, columns: true }).map(({ field, min }) => [field, min])
    t.strictSame(rows, [
      ["'=1+1", '-1'],
      ['__proto__', '3'],
      ['a,"b";\'@c', '2'],
      ['°C', '4'],
    ])
    await server.clock.advance(MINUTE)
    await client.publish(topicOf('odd'), Object.fromEntries(Array.from({ length: 150 }, (_, n) => [`f${n}`, n])))
    t.equal(Object.keys(await seriesOf(server, 'odd')).length, 100)
    t.match((await server.ok('GET', '/devices/odd')).problems, [{ code: 'too_many_fields' }])
  })
})

t.test('across two nodes on Redis', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  behaves(t, a, b)
})

t.test(
  'history outlasts a restart and a restore, and goes with age, with its device, or when turned off',
  async (t) => {
    const server = await startTestServer(t, { settings: { telemetryDays: 2, summaryDays: 2 } })
    const { clock } = server
    const count = Number(process.env.HISTORY_DEVICES ?? 600)
    const ids = Array.from({ length: count }, (_, n) => `d${n}`)
    await server.ok(
      'POST',
      '/devices/import',
      ids.map((id) => ({ id, token: 'secret' })),
    )
    const report = async (level) => {
      const client = await server.connect()
      await Promise.all(ids.map((id) => client.publish(topicOf(id), { level })))
    }
    const levels = async (from, id) => ((await seriesOf(from, id, 'from=2027-01-01')).level ?? []).map(({ max }) => max)
    const stored = async (settings) => {
      await server.stop()
      const entries = await withBackend(server.settings, (backend) => entriesOf(backend.snapshot()))
      await server.restart({ settings })
      return entries.filter(({ key }) => /^(history-|online\/)/.test(key)).length
    }
    const left = clock.now()
    for (const id of ['d0', 'd1']) await (await server.connect({ as: { id, token: 'secret' } })).end()
    await report(1)
    await server.restart({ downFor: DAY })
    await report(2)
    await server.restart({ downFor: MINUTE })
    t.strictSame(await levels(server, ids.at(-1)), [1, 2])

    const place = await newPlace(t, 'embedded')
    await restoreInto(place, await backUp(server), { clock })
    const restored = await startTestServer(t, { settings: place, now: clock.now() })
    t.strictSame(await levels(restored, 'd0'), [1, 2])

    await server.ok('DELETE', '/devices/d0')
    await server.addDevice('d0')
    t.strictSame([await levels(server, 'd0'), await server.ok('GET', '/devices/d0/outages')], [[], []])
    await clock.advance(DAY + 2 * HOUR)
    t.strictSame(await levels(server, 'd1'), [2])
    t.strictSame(await server.ok('GET', '/devices/d1/outages'), [{ from: iso(left), to: null }])
    t.equal(await stored({ telemetryDays: 0 }), count, "an hour for each that is left, and the start of d1's span")
    await report(3)
    await clock.advance(HOUR)
    t.equal(await stored(), 0)
  },
)
