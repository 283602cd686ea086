import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'
import { addSchedule, brief, commandsOf, logOf, PUBLISH, pathOf, reread, runsOf, unreadTexts } from './support.js'

const ONCE = { time: '2027-03-01 13:00' }
const HOURLY = { ...ONCE, recurring: 'hourly' }
const idsOf = (schedules) => schedules.map(({ scheduleId }) => scheduleId)
const ping = (target) => ({ command: { ...target, type: 'ping' } })

t.test('a run makes tracked commands for a device, a list, or the group as it is then', async (t) => {
  const server = await startTestServer(t)
  const a = await server.addDevice({ id: 'a', groups: ['pumps'] })
  await server.addDevice({ id: 'b', groups: ['pumps'] })
  const device = await server.watch('default/devices/a/commands/config', { as: a })
  const order = { type: 'config', payload: { mode: 'lowPower' }, options: { timeout: 60 } }
  const one = await addSchedule(server, ONCE, { command: { deviceId: 'a', ...order } })
  const list = await addSchedule(server, ONCE, ping({ deviceIds: ['a', 'b'] }))
  const group = await addSchedule(server, ONCE, ping({ group: 'pumps' }))
  await server.ok('PATCH', '/devices/b', { groups: [] })
  await server.addDevice({ id: 'c', groups: ['pumps'] })
  t.strictSame(await server.ok('GET', '/commands'), [])
  await server.clock.advance(HOUR)

  const [{ commandId }] = await runsOf(server, one)
  t.strictSame((await device.take()).json, { mode: 'lowPower', commandId })
  await device.publish('default/devices/a/commands/response', { commandId, status: 'success' })
  t.has(await server.ok('GET', `/commands/${commandId}?wait=10`), {
    status: 'completed',
    timeoutSeconds: 60,
    createdBy: 'admin',
  })
  const reached = async (schedule) => {
    const [{ batchId }] = await runsOf(server, schedule)
    return (await server.ok('GET', `/commands?batchId=${batchId}`)).map(({ deviceId }) => deviceId).sort()
  }
  t.strictSame(await reached(list), ['a', 'b'])
  t.strictSame(await reached(group), ['a', 'c'])
})

t.test('a publish has the QoS and retain flag that it was given', async (t) => {
  const server = await startTestServer(t)
  await addSchedule(server, ONCE, { publish: { topic: 'signs/kept', payload: { a: 1 }, qos: 2, retain: true } })
  await addSchedule(server, ONCE)
  await server.clock.advance(HOUR)
  const late = await server.watch('signs/#', { qos: 2 })
  t.has(await late.take(), { topic: 'signs/kept', qos: 2, retain: true, text: '{"a":1}' })
  t.strictSame(await unreadTexts(late), [])
})

eachStore(t, "the device's routes, /schedules and neo's topics show the same records", async (t, start) => {
  const server = await start()
  await server.addDevice({ id: 'pi', dialect: 'neo', groups: ['signs'] })
  await server.addDevice('other')
  const app = await server.watch(['cmd/neo/schedule/res', 'cmd/neo/schedule/del/res', 'dt/neo/scheduled/res'])
  const ask = async (stem, body) => {
    await app.publish(`${stem}/req`, body)
    return (await app.take(`${stem}/res`)).json
  }
  const overMqtt = async () => (await ask('dt/neo/scheduled')).scheduledOperations.map(({ scheduleID }) => scheduleID)
  const list = async (path) => idsOf(await server.ok('GET', path))
  const byDevice = '/devices/pi/commands/schedule'
  const [topic, operation] = ['cmd/neo/pi/req', { module: 'print' }]

  const made = await server.request('POST', byDevice, { type: 'print.line', payload: { data: 1 }, schedule: HOURLY })
  t.has(made, { status: 201, body: { status: 'active', nextRunAt: '2027-03-01T13:00:00.000Z', runCount: 0 } })
  const a = made.body.scheduleId
  const { scheduleID: b } = await ask('cmd/neo/schedule', {
    publishTopic: topic,
    executeAt: '2027-03-01 15:00',
    operation,
  })
  const { scheduleId: c } = await addSchedule(
    server,
    { cron: '0 14 * * *' },
    { publish: { topic, payload: operation } },
  )
  const { scheduleId: d } = await addSchedule(
    server,
    { time: '2027-03-01 12:30' },
    { command: { group: 'signs', type: 'print.line' } },
  )

  t.strictSame(await list('/schedules'), [d, c, b, a])
  t.strictSame(await list('/schedules?sort=next'), [d, a, c, b])
  t.strictSame(await list(byDevice), [d, c, b, a])
  t.strictSame(await list('/devices/other/commands/schedule'), [])
  t.strictSame(await overMqtt(), [c, b])
  t.strictSame(await reread(server, made.body), made.body)

  await server.clock.advanceTo('2027-03-01T14:00Z')
  t.strictSame(await list(byDevice), [c, b, a], 'what has finished is not still to run')
  t.strictSame(await overMqtt(), [b, c], 'a recurring one is listed with its next time')

  await server.ok('DELETE', `/commands/schedule/${b}`)
  t.has(await ask('cmd/neo/schedule/del', { scheduleID: a }), { success: true })
  await server.ok('DELETE', `/schedules/${c}`)
  t.strictSame([await list(byDevice), await overMqtt(), await list('/schedules?sort=next')], [[], [], []])
  t.strictSame(await list('/schedules?status=cancelled'), [c, b, a])
  await server.clock.advance(24 * HOUR)
  t.strictSame(await logOf(server, { scheduleId: c }), ['2027-03-01 14:00 ran'], 'its runs remain, and no more come')
})

eachStore(t, 'a pause lasts through a restart, and what fell into it is not made up', async (t, start) => {
  const server = await start()
  const schedule = await addSchedule(server, HOURLY)
  t.has(await server.ok('PATCH', pathOf(schedule), { status: 'paused' }), { status: 'paused', nextRunAt: null })
  await server.restart({ downFor: 2 * HOUR + MINUTE })
  t.strictSame(idsOf(await server.ok('GET', '/schedules?status=paused')), [schedule.scheduleId])
  t.has(await server.ok('PATCH', pathOf(schedule), { status: 'active' }), { nextRunAt: '2027-03-01T15:00:00.000Z' })
  await server.clock.advance(HOUR)
  t.strictSame(await logOf(server, schedule), ['2027-03-01 15:00 ran'])
})

t.test('an edit changes only what it names, and the old time and action are gone', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('pump')
  const watcher = await server.watch(PUBLISH.topic)
  const schedule = await addSchedule(server, ONCE)
  const edit = (body) => server.ok('PATCH', pathOf(schedule), body)
  t.strictSame(await edit({ name: 'Hall' }), { ...schedule, name: 'Hall' })
  await edit({ schedule: { time: '2027-03-01 14:00' } })
  const edited = await edit(ping({ deviceId: 'pump' }))
  t.has(edited, { name: 'Hall', publish: undefined, nextRunAt: '2027-03-01T14:00:00.000Z' })
  t.strictSame(await server.ok('GET', '/devices/pump/commands/schedule'), [edited])
  t.equal((await server.request('PATCH', pathOf(schedule), { name: 'x', schedule: { cron: 'x' } })).status, 400)
  t.strictSame(await reread(server, schedule), edited, 'a refused edit changes nothing')

  await server.clock.advance(HOUR)
  await server.clock.advance(HOUR)
  t.strictSame(await logOf(server, schedule), ['2027-03-01 14:00 ran'])
  t.strictSame([await unreadTexts(watcher), (await commandsOf(server, 'pump')).length], [[], 1])
  t.equal((await server.request('PATCH', pathOf(schedule), { status: 'paused' })).status, 409)
  t.has(await edit({ schedule: { time: '2027-03-02' } }), { status: 'active', runCount: 1 })
})

t.test('running now is an extra run, also of a paused schedule, but not of a cancelled one', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('pump')
  const schedule = await addSchedule(server, HOURLY, ping({ deviceId: 'pump' }))
  const runNow = () => server.request('POST', `${pathOf(schedule)}/run`)
  const { body: run } = await runNow()
  t.has(run, { outcome: 'ran', ranAt: '2027-03-01T12:00:00.000Z', requestedBy: 'admin' })
  t.has(await commandsOf(server, 'pump'), [{ commandId: run.commandId }])
  t.has(await reread(server, schedule), { nextRunAt: schedule.nextRunAt, runCount: 1 })
  await server.clock.advance(HOUR)
  await server.ok('PATCH', pathOf(schedule), { status: 'paused' })
  await runNow()
  t.strictSame(await logOf(server, schedule), ['2027-03-01 12:00 ran', '2027-03-01 13:00 ran', '2027-03-01 13:00 ran'])
  t.has(await reread(server, schedule), { status: 'paused', runCount: 3 })
  await server.ok('DELETE', pathOf(schedule))
  t.has(await runNow(), { status: 409, body: { error: { code: 'schedule_ended' } } })
  t.equal((await server.request('PATCH', pathOf(schedule), { status: 'active' })).status, 409)
})

t.test('a broken schedule records why, holds up no other, and tries again at its next time', async (t) => {
  const server = await startTestServer(t)
  for (const id of ['gone', 'pump']) await server.addDevice(id)
  const orphan = await addSchedule(server, HOURLY, undefined, await server.addUser('olga', 'operator'))
  const demoted = await addSchedule(
    server,
    HOURLY,
    ping({ deviceId: 'pump' }),
    await server.addUser('otto', 'operator'),
  )
  const aimless = await addSchedule(server, HOURLY, ping({ deviceId: 'gone' }))
  const partial = await addSchedule(server, HOURLY, ping({ deviceIds: ['gone', 'pump'] }))
  const sound = await addSchedule(server, HOURLY)
  await server.ok('DELETE', '/devices/gone')
  await server.ok('DELETE', '/users/olga')
  await server.ok('PATCH', '/users/otto', { role: 'viewer' })
  await server.clock.advance(HOUR)

  t.match(await runsOf(server, orphan), [{ outcome: 'failed', failure: { code: 'forbidden', message: /olga/ } }])
  t.match(await runsOf(server, demoted), [{ outcome: 'failed', failure: { code: 'forbidden' } }])
  t.match(await runsOf(server, aimless), [{ outcome: 'failed', failure: { code: 'unknown_device', message: /gone/ } }])
  t.has(await runsOf(server, partial), [{ outcome: 'ran', rejected: 1 }])
  t.strictSame(await logOf(server, sound), ['2027-03-01 13:00 ran'])
  t.equal((await commandsOf(server, 'pump')).length, 1)

  await server.addDevice('gone')
  await server.clock.advance(HOUR)
  t.strictSame(await logOf(server, aimless), ['2027-03-01 13:00 failed', '2027-03-01 14:00 ran'])
})

t.test('a bad request is refused with its cause and a good value, and stores nothing', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('pump')
  const refuses = async (path, body, message, status = 400) =>
    t.match(await server.request('POST', path, body), { status, body: { error: { message } } }, JSON.stringify(body))
  for (const [schedule, message] of [
    [{ time: '05/06/2027' }, /ambiguous.*"2027-06-05 22:00"/],
    [{ time: '2027-02-30 10:00' }, /28 days.*"2027-06-05 22:00"/],
    [{ ...ONCE, timezone: 'Mars/Olympus' }, /Unknown time zone "Mars\/Olympus".*"Europe\/Berlin"/],
    [{ ...ONCE, timezone: 'Tokyo' }, /"Asia\/Tokyo"/],
    [{ ...ONCE, timezone: 'IST' }, /Unknown time zone/],
    [{ cron: '0 22 * *' }, /4 fields.*"0 22 \* \* 1-5"/],
    [{ cron: '61 * * * *' }, /not valid.*minute.*"0 22 \* \* 1-5"/],
    [{ cron: '0 0 32 * *' }, /not valid.*day/],
    [{ cron: '*/0 * * * *' }, /not valid.*step/],
    [{ cron: '0 0 * * funday' }, /not valid/],
    [{ cron: '0 0 30 2 *' }, /never fires.*"0 22 \* \* 1-5"/],
    [{ cron: '0 0 31 4,6 *' }, /never fires/],
    [{ cron: '*/10 2 * 3 0L', timezone: 'Europe/Berlin' }, /never fires: summer time/],
    [{}, /"schedule" must be one of/],
    [{ ...ONCE, cron: '* * * * *' }, /"schedule" must be one of/],
    [{ cron: '* * * * *', recurring: 'daily' }, /"schedule" must be one of/],
    [{ ...ONCE, recurring: 'yearly' }, /recurring.*daily/],
    [{ ...HOURLY, endAfter: 0 }, /endAfter/],
    [{ ...ONCE, graceSeconds: -1 }, /graceSeconds/],
    [{ ...ONCE, timeZone: 'UTC' }, /timeZone/],
  ]) {
    await refuses('/schedules', { schedule, publish: PUBLISH }, message)
    await refuses('/schedules/preview', { schedule }, message)
  }
  for (const [action, message, status] of [
    [{}, /"publish" or "command"/],
    [{ publish: PUBLISH, ...ping({ deviceId: 'pump' }) }, /"publish" or "command"/],
    [{ publish: { topic: 'a/+', payload: '' } }, /wildcard/],
    [{ publish: { topic: '$SYS/x', payload: '' } }, /may not publish/, 403],
    [ping({}), /"deviceId", "deviceIds" or "group"/],
    [ping({ deviceId: 'pump', group: 'pumps' }), /only one of/],
    [ping({ deviceId: 'nobody' }), /nobody/, 404],
    [ping({ deviceId: 'pump', payload: { commandId: 1 } }), /commandId/],
    [ping({ deviceId: 'pump', options: { scheduledTime: '2028-01-01' } }), /scheduledTime/],
  ]) {
    await refuses('/schedules', { schedule: ONCE, ...action }, message, status)
  }
  const over = { time: '2027-02-01', recurring: 'daily', endAfter: 7 }
  await refuses('/devices/pump/commands/schedule', { type: 'ping', schedule: over }, /no run ahead.*2027-02-08/)
  await refuses('/schedules/nothing/run', undefined, /no schedule/, 404)
  t.strictSame(await server.ok('GET', '/schedules'), [])
})

t.test("a schedule's upcoming runs count its end and its rate from when it began", async (t) => {
  const server = await startTestServer(t, { now: '2027-03-01T12:00:00Z' })
  const ending = await addSchedule(server, { cron: '0 22 * * *', endAfter: 3 })
  const rate = await addSchedule(server, { cron: 'rate(5 hours)' })
  await server.clock.advanceTo('2027-03-02T12:00:00Z')
  const upcoming = async (schedule) => (await server.ok('GET', `${pathOf(schedule)}/upcoming?count=3`)).map(brief)
  t.strictSame(await upcoming(ending), ['2027-03-02 22:00', '2027-03-03 22:00'])
  t.strictSame(await upcoming(rate), ['2027-03-02 13:00', '2027-03-02 18:00', '2027-03-02 23:00'])
})
