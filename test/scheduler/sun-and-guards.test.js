import t from 'tap'
import { DAY, HOUR } from '../../dist/common/clock.js'
import { readPlace } from '../../dist/common/sun.js'
import { readEdge } from '../../dist/common/time-of-day.js'
import { windowAt } from '../../dist/router/guards/windows.js'
import { startTestServer } from '../support/server.js'

const BERLIN = { location: '52.52,13.40', timezone: 'Europe/Berlin' }
const TROMSO = { location: '69.65,18.96', timezone: 'Europe/Oslo' }
const WATER = { publish: { topic: 'valve', payload: 'open' } }
const DRY = { deviceId: 'soil', field: 'moisture', operator: '<', value: 40, maxAge: 7200 }

t.test('runs follow the sun through summer time, the chosen days and a polar night', async (t) => {
  const server = await startTestServer(t, { settings: BERLIN })
  const local = async (schedule, from, count) =>
    (await server.ok('POST', '/schedules/preview', { schedule, from, count })).map((at) =>
      new Date(at).toLocaleString('sv-SE', { timeZone: schedule.timezone ?? BERLIN.timezone }).slice(0, 15),
    )
  t.strictSame(await local({ sun: 'sunrise' }, '2027-03-27', 2), ['2027-03-27 05:5', '2027-03-28 06:5'])
  const days = ['Fri', 'mon', 'wed']
  t.strictSame(await local({ sun: 'Sunset', offset: 3 * 3600, days }, '2027-06-21', 3), [
    '2027-06-22 00:3',
    '2027-06-24 00:3',
    '2027-06-26 00:3',
  ])
  t.equal((await local({ sun: 'sunrise', endAfter: 7 }, '2027-03-01', 20)).length, 7)
  t.match(await local({ sun: 'sunrise', ...TROMSO }, '2026-12-10', 1), [/^2027-01-15/])
  t.match(await local({ sun: 'dawn', ...TROMSO }, '2026-12-10', 1), [/^2026-12-10/])
  const sydney = { location: '33.87° S, 151.21° E', timezone: 'Australia/Sydney' }
  t.match(await local({ sun: 'sunrise', days: ['mon'], ...sydney }, '2027-01-01', 1), [/^2027-01-04 05:/])
})

t.test('a place is read as people write it, and schedules follow a corrected one', async (t) => {
  for (const text of ['52.52, 13.4', '52,52; 13,40', '52.52°N 13.40°E', '(52.52,13.4)'])
    t.strictSame(readPlace(text), [52.52, 13.4])
  for (const text of ['Berlin', '52.52', '152,13', '52,52,13,40']) t.equal(readPlace(text), undefined)
  const server = await startTestServer(t)
  const add = (schedule) => server.request('POST', '/schedules', { schedule, ...WATER })
  t.match(JSON.stringify((await add({ sun: 'dusk' })).body), /SIGNALBOX_LOCATION/)
  t.match(JSON.stringify((await add({ cron: '0 6 * * *', days: ['mon'] })).body), /goes only with/)
  await server.restart({ settings: { location: '0,0' } })
  const { scheduleId, nextRunAt } = (await add({ sun: 'sunset' })).body
  await server.restart({ settings: { location: '0,-30' } })
  const moved = await server.ok('GET', `/schedules/${scheduleId}`)
  t.equal(Math.round((Date.parse(moved.nextRunAt) - Date.parse(nextRunAt)) / HOUR), 2)
})

t.test('a window may cross midnight, be empty on a long day, or last all of a polar night', async (t) => {
  const isOpen = (between, time, { location, timezone } = BERLIN) =>
    windowAt(between.map(readEdge), Date.parse(time), { zone: timezone, place: readPlace(location) }).closesAt !==
    undefined
  t.ok(isOpen(['22:00', '6:00'], '2027-03-28T03:59Z'))
  t.notOk(isOpen(['22:00', '6:00'], '2027-03-28T04:00Z'))
  t.ok(isOpen(['sunset', '21:00'], '2027-01-10T18:00Z'))
  t.notOk(isOpen(['sunset', '21:00'], '2027-06-21T22:00Z'))
  t.ok(isOpen(['sunset', 'sunrise'], '2026-12-21T12:00Z', TROMSO))
  t.notOk(isOpen(['dusk', 'dawn'], '2027-06-21T23:00Z', TROMSO))
  t.ok(isOpen(['sunrise', 'sunset'], '2027-06-21T23:00Z', TROMSO))
})

t.test('a guard skips a run with the value, and one that cannot be judged raises an alert', async (t) => {
  const server = await startTestServer(t, { settings: BERLIN })
  await server.addDevice('soil')
  const client = await server.watch(['valve', '$signalbox/alerts/firing'])
  const add = (guard) => server.ok('POST', '/schedules', { schedule: { sun: 'sunrise' }, onlyIf: [guard], ...WATER })
  const [strict, lenient] = [await add(DRY), await add({ ...DRY, ifUnknown: 'run' })]
  const runsOf = async ({ scheduleId }) => (await server.ok('GET', `/schedules/${scheduleId}/runs`)).reverse()
  for (const reading of [{}, { moisture: '55' }, { moisture: 20 }, { battery: 3 }]) {
    const due = Date.parse((await server.ok('GET', `/schedules/${strict.scheduleId}`)).nextRunAt)
    await server.clock.advanceTo(due - HOUR)
    await client.publish('default/devices/soil/telemetry/all', reading)
    await server.clock.advance(HOUR)
  }
  t.match(await runsOf(strict), [
    { outcome: 'skipped', reason: 'moisture of soil has no value', ranAt: null },
    { outcome: 'skipped', reason: 'moisture of soil is "55", and must be < 40' },
    { outcome: 'ran' },
    { outcome: 'skipped', reason: 'moisture of soil is 20, but that is 25 hours old' },
  ])
  t.strictSame(
    (await runsOf(lenient)).map(({ outcome }) => outcome),
    ['ran', 'skipped', 'ran', 'ran'],
  )
  const alerts = (await client.takeMany(6))
    .filter(({ topic }) => topic !== 'valve')
    .map(({ payload }) => JSON.parse(payload))
  t.strictSame(
    alerts.map(({ code, deviceId }) => `${code} ${deviceId}`),
    ['guard_unknown soil', 'guard_unknown soil'],
  )
  t.has(await server.ok('POST', `/schedules/${strict.scheduleId}/run`), { outcome: 'skipped' })
  await client.publish('default/devices/soil/telemetry/all', { moisture: 'unavailable' })
  t.match(await server.ok('POST', `/schedules/${strict.scheduleId}/run`), {
    reason: /"unavailable", which is no number/,
  })
  t.has(await server.ok('POST', `/schedules/${lenient.scheduleId}/run`), { outcome: 'ran' })
  await t.rejects(add({ between: ['24:00', '00:00'] }), /never be open/)
  t.has(await server.ok('PATCH', `/schedules/${strict.scheduleId}`, { onlyIf: [] }), { onlyIf: undefined, runCount: 1 })
})

t.test(
  'a guard needs the right to see its device, when it is saved and at each run, and so does its reason',
  async (t) => {
    const server = await startTestServer(t)
    for (const id of ['soil', 'valve']) await server.addDevice(id)
    const grant = (see) =>
      server.ok('PATCH', '/workspace/roles/gardener/permissions', {
        commands: { '*': { allowed: true, devices: ['valve'] } },
        see,
      })
    await grant(null)
    const asGardener = { token: (await server.addUser('gardener', 'gardener')).token }
    const body = {
      schedule: { cron: '0 6 * * *', graceSeconds: 86_400 },
      onlyIf: [DRY],
      command: { deviceId: 'valve', type: 'open' },
    }
    t.equal((await server.request('POST', '/schedules', body, asGardener)).status, 403)
    await grant({ devices: ['soil'] })
    const [own, admins] = [
      await server.ok('POST', '/schedules', body, asGardener),
      await server.ok('POST', '/schedules', body),
    ]
    await grant(null)
    await server.clock.advance(DAY)
    const runsOf = ({ scheduleId }) => server.ok('GET', `/schedules/${scheduleId}/runs`, undefined, asGardener)
    t.match(await runsOf(own), [{ outcome: 'failed', failure: { code: 'forbidden' } }])
    t.match(await runsOf(admins), [{ outcome: 'skipped', reason: 'a device that you may not see' }])
  },
)

t.test("a publish to a device's command topic reaches the gateway that carries the device", async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('lamp')
  const filter = 'default/devices/lamp/commands/+'
  const gateway = await server.addDevice({ id: 'gateway', topics: { subscribe: [filter] } })
  const publish = { topic: filter.replace('+', 'on'), payload: { module: 'light' } }
  const { scheduleId } = await server.ok('POST', '/schedules', { schedule: { cron: '0 6 * * *' }, publish })
  const run = () => server.ok('POST', `/schedules/${scheduleId}/run`)
  await server.watch(filter)
  t.ok((await run()).commandId, 'with only an onlooker it waits for the device')
  t.has(await server.ok('GET', `/schedules/${scheduleId}/runs`), [{ outcome: 'ran', commandStatus: 'queued' }])
  const client = await server.watch(filter, { as: gateway })
  t.notOk((await run()).commandId)
  t.strictSame(JSON.parse((await client.takeMany(1))[0].payload), publish.payload)
})
