import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'
import { addSchedule, commandsOf, logOf, PUBLISH, pathOf, reread, runsOf, unreadTexts } from './support.js'

const HOURLY = { time: '2027-03-01 13:00', recurring: 'hourly' }
const PING = { command: { deviceId: 'pump', type: 'ping' } }

eachStore(t, 'after downtime only the newest occurrence runs, and only within its grace', async (t, start) => {
  const server = await start()
  await server.addDevice('pump')
  const patient = await addSchedule(server, HOURLY, PING)
  const strict = await addSchedule(server, { ...HOURLY, graceSeconds: 1799 }, PING)
  const exact = await addSchedule(server, { ...HOURLY, graceSeconds: 1800 })
  const ended = await addSchedule(server, { ...HOURLY, endAfter: 1 / 24 }, PING)
  await server.restart({ downFor: 3.5 * HOUR })

  const older = ['2027-03-01 13:00 missed', '2027-03-01 14:00 missed']
  t.strictSame(await logOf(server, patient), [...older, '2027-03-01 15:00 ran'])
  t.strictSame(await logOf(server, exact), [...older, '2027-03-01 15:00 ran'])
  t.strictSame(await logOf(server, strict), [...older, '2027-03-01 15:00 missed'])
  t.strictSame(await logOf(server, ended), ['2027-03-01 13:00 missed'])
  t.has(await reread(server, ended), { status: 'finished', runCount: 0, lastRunAt: null, nextRunAt: null })
  t.has(await reread(server, patient), {
    runCount: 1,
    lastRunAt: '2027-03-01T15:30:00.000Z',
    nextRunAt: '2027-03-01T16:00:00.000Z',
  })
  t.equal((await commandsOf(server, 'pump')).length, 1)

  await server.clock.advanceTo('2027-03-01T16:00Z')
  t.equal((await commandsOf(server, 'pump')).length, 3, 'both go on')
  await server.clock.jump(-2 * HOUR)
  await server.restart()
  await server.clock.advanceTo('2027-03-01T16:59:59Z')
  t.equal((await commandsOf(server, 'pump')).length, 3, 'a restart in the past repeats nothing')
})

t.test('a server that boots in 1970 runs nothing until its clock is set, and then once', async (t) => {
  const server = await startTestServer(t)
  const schedule = await addSchedule(server, HOURLY)
  await server.stop()
  await server.clock.jump(-server.clock.now())
  await server.start()
  const watcher = await server.watch(PUBLISH.topic)
  await server.clock.advance(2 * HOUR)
  t.strictSame(await unreadTexts(watcher), [])
  await server.clock.jump(Date.parse('2027-03-02T09:10Z') - server.clock.now())
  t.strictSame(await unreadTexts(watcher), ['on'])
  const log = await logOf(server, schedule)
  t.strictSame([log.length, ...log.slice(-2)], [21, '2027-03-02 08:00 missed', '2027-03-02 09:00 ran'])
})

t.test('a jump of decades runs a line for every second once, and records 1000 of the missed', async (t) => {
  const server = await startTestServer(t, { now: '1999-01-01T00:00Z' })
  const watcher = await server.watch(PUBLISH.topic)
  const schedule = await addSchedule(server, { cron: '* * * * * *', timezone: 'Europe/Berlin' })
  await server.clock.jump(Date.parse('2027-03-01T12:00Z') - server.clock.now())
  t.strictSame(await unreadTexts(watcher), ['on'])
  const { body, headers } = await server.request('GET', `${pathOf(schedule)}/runs`)
  t.equal(headers['x-total-count'], '1001')
  t.has(body, [
    { dueAt: '2027-03-01T12:00:00.000Z', outcome: 'ran' },
    { dueAt: '1999-01-01T00:16:40.000Z', outcome: 'missed', missedUntil: '2027-03-01T12:00:00.000Z' },
  ])
})

t.test('a step back repeats no run, not even through a pause or an edit', async (t) => {
  const server = await startTestServer(t)
  const watcher = await server.watch(PUBLISH.topic)
  const schedule = await addSchedule(server, { cron: '0 * * * *' })
  await server.clock.advance(HOUR)
  t.strictSame(await unreadTexts(watcher), ['on'])
  for (const edits of [[], [{ status: 'paused' }, { status: 'active' }], [{ schedule: HOURLY }]]) {
    await server.clock.jump(-10 * MINUTE)
    for (const edit of edits) await server.ok('PATCH', pathOf(schedule), edit)
    await server.clock.advance(10 * MINUTE)
    t.strictSame(await unreadTexts(watcher), [], JSON.stringify(edits))
  }
  await server.clock.advance(HOUR)
  t.strictSame(await logOf(server, schedule), ['2027-03-01 13:00 ran', '2027-03-01 14:00 ran'])
})

t.test('a step back just before a run does not make it early', async (t) => {
  const server = await startTestServer(t)
  const schedule = await addSchedule(server, { time: '2027-03-01 13:00' })
  await server.clock.advance(HOUR - 1500)
  await server.clock.jump(-MINUTE)
  await server.clock.advance(MINUTE + 1499)
  t.strictSame(await runsOf(server, schedule), [])
  await server.clock.advance(1)
  t.has(await runsOf(server, schedule), [{ outcome: 'ran', ranAt: '2027-03-01T13:00:00.000Z' }])
})

t.test('a schedule decades ahead waits for its millisecond', async (t) => {
  const server = await startTestServer(t)
  const schedule = await addSchedule(server, { time: '2077-03-01 12:00' })
  for (const time of [server.clock.now() + 2 ** 31, server.clock.now() + 2 ** 32, '2077-03-01T11:59:59.999Z']) {
    await server.clock.advanceTo(time)
    t.has(await reread(server, schedule), { status: 'active', runCount: 0 })
  }
  await server.clock.advance(1)
  t.strictSame(await logOf(server, schedule), ['2077-03-01 12:00 ran'])
})

t.test('runs older than the retention leave the log of a schedule that goes on', async (t) => {
  const server = await startTestServer(t, { settings: { retentionDays: 2 } })
  const schedule = await addSchedule(server, { time: '2027-03-02 11:59', recurring: 'daily' })
  for (let day = 0; day < 4; day++) await server.clock.advance(DAY)
  t.strictSame(await logOf(server, schedule), ['2027-03-04 11:59 ran', '2027-03-05 11:59 ran'])
  t.equal((await reread(server, schedule)).runCount, 4)
})
