import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { fillDataSet, findDataSet } from '../support/data-set.js'
import { FakeClock } from '../support/fake-clock.js'
import { startTestServer } from '../support/server.js'
import { backUp, KINDS, needs, newPlace, restoreInto } from './support.js'

for (const from of KINDS) {
  t.test(`a backup of a running server (${from})`, needs(from), async (t) => {
    const source = await startTestServer(t, { settings: await newPlace(t, from) })
    const facts = await fillDataSet(source)
    const file = await backUp(source)
    for (const to of KINDS) {
      await t.test(`brings every kind of data to another store (${to})`, needs(to), async (t) => {
        const place = await newPlace(t, to)
        await restoreInto(place, file, { resume: true })
        // Without the setting, the admin's token can come only from the backup.
        const server = await startTestServer(t, { settings: { ...place, adminToken: undefined } })
        await findDataSet(t, server, facts)
        const audited = await server.ok('GET', '/audit?action=backup')
        t.same(audited.map(({ action }) => action).sort(), ['backup.create', 'backup.restore'])
      })
    }
  })
}

t.test('work that may have been done since the backup is not done again', async (t) => {
  const source = await startTestServer(t)
  const post = (path, body) => source.ok('POST', path, body)
  const pump = await source.addDevice({ id: 'pump', dialect: 'neo' })
  const monitor = await source.addDevice({ id: 'monitor', dialect: 'biot' })
  const session = { as: pump, clientId: 'pump', clean: false }
  await (await source.watch(['cmd/neo/pump/req', 'dt/neo/heartbeat/req'], session)).end()
  const publisher = await source.connect()
  await publisher.publish('cmd/neo/pump/req', { action: 'direct' })
  await publisher.publish('dt/neo/heartbeat/req', 'harmless')
  const send = (deviceId, type, options) => post('/devices/batch/commands', { deviceIds: [deviceId], type, options })
  await send('pump', 'waiting', { expireAfter: 86_400 })
  await send('pump', 'later', { scheduledTime: '2027-03-01T12:50:00Z' })
  const deltas = '$aws/things/monitor/shadow/name/+/update/delta'
  const connected = await source.watch(deltas, { as: monitor })
  await send('monitor', 'inflate')
  await connected.take(deltas.replace('+', 'inflate'))
  const usage = await post('/devices/monitor/sessions/vitals', {})
  const schedule = (type, timing) => post('/schedules', { schedule: timing, command: { deviceId: 'pump', type } })
  const once = await schedule('once', { time: '2027-03-01T12:10:00Z' })
  const repeated = await schedule('repeated', { cron: '5,15 * * * *' })
  const file = await backUp(source)

  const clock = new FakeClock(source.clock.now() + 20 * MINUTE)
  const place = await newPlace(t, 'embedded')
  const { calledOff } = await restoreInto(place, file, { clock })
  t.same(calledOff, { commands: 2, queuedMessages: 1, bridgedMessages: 0, usageSessions: 1, schedules: 2 })

  const server = await startTestServer(t, { settings: place, clock })
  const get = (path) => server.ok('GET', path)
  await clock.advance(0)
  t.match(await get('/devices/monitor'), { online: false }, 'a connection of the old server has ended')
  const cancelled = await get('/commands?status=cancelled')
  t.same(cancelled.map(({ type }) => type).sort(), ['inflate', 'waiting'])
  t.match(cancelled[0].timeline.at(-1).note, /Restored from a backup/)
  t.match(await get(`/sessions/${usage.sessionId}`), { status: 'stopping' })
  t.match(await get(`/schedules/${once.scheduleId}`), { status: 'finished', runCount: 0 })
  t.match(await get(`/schedules/${repeated.scheduleId}/runs`), [{ outcome: 'missed', missedUntil: String }])

  const again = await server.watch(deltas, { as: monitor })
  const stateOf = async (name) => (await again.take(deltas.replace('+', name))).json.state.metadata.state
  t.same([await stateOf('inflate'), await stateOf('vitals')], ['IDLE', 'SESSION_IDLE'])

  const device = await server.watch('cmd/neo/pump/req', session)
  await device.sync()
  t.same(
    device.received.splice(0).map(({ text }) => text),
    ['harmless'],
  )
  await clock.advance(HOUR / 2)
  t.match((await device.take()).text, /later/, 'a command whose time had not come is kept')
  await clock.advance(15 * MINUTE)
  t.match((await device.take()).text, /repeated/, 'the schedule goes on')
})
