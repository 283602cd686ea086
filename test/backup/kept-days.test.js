import t from 'tap'
import { DAY, HOUR } from '../../dist/common/clock.js'
import { Change } from '../../dist/persistence/change.js'
import { startNode, startPair } from '../cluster/support.js'
import { startTestServer } from '../support/server.js'
import { backUp, KINDS, needs, newPlace, restoreInto, withBackend } from './support.js'

const LONG = { telemetryDays: 400, retentionDays: 400 }
const UNSET = { telemetryDays: undefined, retentionDays: undefined, summaryDays: undefined }

/** A reading and an ended command, 100 and 10 days ago. */
async function fill(server) {
  await server.addDevice('boiler')
  for (const days of [90, 10]) {
    const client = await server.connect()
    await client.publish('default/devices/boiler/telemetry', { temp: days })
    await client.end()
    const { commandId } = await server.ok('POST', '/devices/boiler/commands/ping', {})
    await server.ok('DELETE', `/commands/${commandId}`)
    for (const wait of [HOUR, days * DAY - HOUR]) await server.clock.advance(wait)
  }
  return server
}

/** The numbers of readings and of commands, after a sweep. */
async function leftOn(server) {
  await server.clock.advance(HOUR)
  const { series } = await server.ok('GET', `/devices/boiler/telemetry?from=${server.clock.now() - 200 * DAY}`)
  return [series.temp?.length ?? 0, (await server.ok('GET', '/commands')).length]
}

for (const kind of KINDS) {
  t.test(`a restored store keeps its days until a lower value is given (${kind})`, needs(kind), async (t) => {
    const first = await fill(await startTestServer(t, { settings: LONG }))
    const { clock } = first
    const backup = await backUp(first)
    await first.stop()
    const settings = await newPlace(t, kind)
    await restoreInto(settings, backup, { clock })
    const server = await startTestServer(t, { settings, clock })
    await clock.advance(20 * DAY)
    t.same(await leftOn(server), [2, 2])
    await server.log.seen(/SIGNALBOX_TELEMETRY_DAYS is not set, and so is 400/)

    await server.restart({ settings: { telemetryDays: 60 } })
    t.match(await server.log.seen(/TELEMETRY_DAYS is lowered/), {
      level: 'warn',
      msg: /400 to 60.* 1 hours of history, of 1 dev/,
    })
    t.same(await leftOn(server), [2, 2], "the older reading is in its hour's summary")
    await server.restart({ settings: { summaryDays: 0 } })
    t.match((await server.log.seen(/SUMMARY_DAYS is lowered/)).msg, /1830 to 0.* 1 days of hourly summaries, of 1 dev/)
    t.same(await leftOn(server), [1, 2])
    await server.restart({ settings: { ...UNSET, retentionDays: 60 } })
    t.match((await server.log.seen(/RETENTION_DAYS is lowered/)).msg, /400 to 60.* 3 audit entries, up to 1 commands/)
    t.same(await leftOn(server), [1, 1])

    await server.restart({ settings: UNSET, downFor: 40 * DAY })
    t.same(await leftOn(server), [0, 0], 'the lower values are remembered too')
  })
}

t.test('data of a release that did not store the days keeps what it has', async (t) => {
  const server = await fill(await startTestServer(t, { settings: LONG }))
  await server.clock.advance(12 * HOUR)
  await server.stop()
  const forget = new Change().remove('kept-days/telemetryDays').remove('kept-days/retentionDays')
  await withBackend(server.settings, (backend) => backend.write([forget.writes]))
  await server.restart({ settings: UNSET })
  t.same(await leftOn(server), [2, 2])
  await server.log.seen(/SIGNALBOX_RETENTION_DAYS is not set, and so is 101, the age of the oldest/)
})

t.test('all nodes go by the days that were given last', needs('Redis'), async (t) => {
  const { redis, clock, a, b } = await startPair(t)
  await b.stop()
  await (await startNode(t, redis, clock, LONG)).stop()
  t.same(await leftOn(await fill(a)), [2, 2])
})
