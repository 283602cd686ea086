import t from 'tap'
import { FakeClock } from '../support/fake-clock.js'
import { startTestServer } from '../support/server.js'
import { addSchedule, brief, PUBLISH, reread, unreadTexts } from './support.js'

/*
 * The changes of 2027, on the wall clock:
 *   Berlin     28 March 02:00 to 03:00      31 October 03:00 to 02:00
 *   New York   14 March 02:00 to 03:00      7 November 02:00 to 01:00
 *   Lord Howe  3 October 02:00 to 02:30     4 April 02:00 to 01:30
 *   Santiago   5 September 00:00 to 01:00   4 April 00:00 to 23:00 of the day before
 */
const BERLIN = 'Europe/Berlin'
const NEW_YORK = 'America/New_York'
const LORD_HOWE = 'Australia/Lord_Howe'
const SANTIAGO = 'America/Santiago'

/** `runs` is in UTC; a time without a date is on the day of the one before it, and `end` says that no more follow. */
const cases = []
const add = (name, timezone, from, forms, runs) => cases.push({ name, timezone, from, forms: [forms].flat(), runs })

/** The same daily time as a recurring schedule and as a cron line. */
function daily(name, timezone, time, runs, more) {
  const [day, hour, minute] = time.split(/[ :]/)
  const forms = [
    { time, recurring: 'daily', ...more },
    { cron: `${minute} ${hour} * * *`, ...more },
  ]
  add(name, timezone, Date.parse(day) - 12 * 3600_000 + Date.parse(`1970-01-01T${hour}:00Z`), forms, runs)
}

daily('an evening stays at its hour in spring', BERLIN, '2027-03-27 22:00', '2027-03-27 21:00, 2027-03-28 20:00')
daily('an evening stays at its hour in autumn', BERLIN, '2027-10-30 22:00', '2027-10-30 20:00, 2027-10-31 21:00')
daily(
  'a zone without summer time never moves',
  'Asia/Kathmandu',
  '2027-03-27 09:00',
  '2027-03-27 03:15, 2027-03-28 03:15',
)

const SKIPPED = 'a skipped time runs once, just after the gap'
daily(SKIPPED, BERLIN, '2027-03-27 02:30', '2027-03-27 01:30, 2027-03-28 01:00, 2027-03-29 00:30')
daily(SKIPPED, NEW_YORK, '2027-03-13 02:30', '2027-03-13 07:30, 2027-03-14 07:00, 2027-03-15 06:30')
daily(SKIPPED, LORD_HOWE, '2027-10-02 02:15', '2027-10-01 15:45, 2027-10-02 15:30, 2027-10-03 15:15')
daily(SKIPPED, SANTIAGO, '2027-09-04 00:00', '2027-09-04 04:00, 2027-09-05 04:00, 2027-09-06 03:00')

const REPEATED = 'a repeated time runs once'
daily(REPEATED, BERLIN, '2027-10-30 02:30', '2027-10-30 00:30, 2027-10-31 00:30, 2027-11-01 01:30')
daily(REPEATED, NEW_YORK, '2027-11-06 01:30', '2027-11-06 05:30, 2027-11-07 05:30, 2027-11-08 06:30')
daily(REPEATED, LORD_HOWE, '2027-04-03 01:45', '2027-04-02 14:45, 2027-04-03 14:45, 2027-04-04 15:15')
daily(REPEATED, SANTIAGO, '2027-04-02 23:30', '2027-04-03 02:30, 2027-04-04 02:30, 2027-04-05 03:30')

const COUNTED = 'endAfter 2 is two daily runs'
const two = { endAfter: 2 }
daily(`${COUNTED} over a short day`, BERLIN, '2027-03-27 22:00', '2027-03-27 21:00, 2027-03-28 20:00, end', two)
daily(`${COUNTED} over a long day`, BERLIN, '2027-10-30 22:00', '2027-10-30 20:00, 2027-10-31 21:00, end', two)
daily(`${COUNTED} from a skipped time`, BERLIN, '2027-03-28 02:30', '2027-03-28 01:00, 2027-03-29 00:30, end', two)
daily(`${COUNTED} up to a skipped time`, BERLIN, '2027-03-26 02:30', '2027-03-26 01:30, 2027-03-27 01:30, end', two)

for (const [timezone, day, hours] of [
  [BERLIN, '2027-03-28', ['00:00', '01:00', '02:00', '03:00']],
  [BERLIN, '2027-10-31', ['00:00', '01:00', '02:00', '03:00']],
  [NEW_YORK, '2027-11-07', ['05:00', '06:00', '07:00', '08:00']],
  [LORD_HOWE, '2027-10-02', ['14:30', '15:30', '16:30', '17:30']],
  [LORD_HOWE, '2027-04-03', ['14:00', '15:00', '16:00', '17:00']],
]) {
  const time = `${day} ${hours[0]}Z`
  const forms = [{ time, recurring: 'hourly' }, { cron: '0 * * * *' }]
  add(`hourly keeps its spacing on ${day}`, timezone, Date.parse(time) - 1000, forms, `${day} ${hours.join(', ')}`)
}

function single(name, timezone, from, schedule, runs) {
  add(name, timezone, Date.parse(from.includes(' ') ? `${from}Z` : from), schedule, runs)
}

const SPACED = 'every 20 minutes keeps its spacing'
const twenty = { cron: '*/20 * * * *' }
single(`${SPACED} in spring`, BERLIN, '2027-03-28 00:30', twenty, '2027-03-28 00:40, 01:00, 01:20')
single(`${SPACED} in autumn`, BERLIN, '2027-10-31 00:30', twenty, '2027-10-31 00:40, 01:00, 01:20, 01:40, 02:00')
single(`${SPACED} in spring`, LORD_HOWE, '2027-10-02 15:00', twenty, '2027-10-02 15:10, 15:30, 15:50, 16:10')
single(`${SPACED} in autumn`, LORD_HOWE, '2027-04-03 14:30', twenty, '2027-04-03 14:40, 15:00, 15:20, 15:40')
single(
  'an hourly line made just before a half-hour change starts on the hour and keeps its spacing',
  LORD_HOWE,
  '2027-10-02 15:15',
  { cron: '0 * * * *' },
  '2027-10-02 16:00, 17:00, 18:00',
)
single(
  'a stepped line covers both passes of a repeated hour, also when asked from the winter before',
  BERLIN,
  '2027-01-10 00:00',
  { cron: '*/30 2 31 10 *' },
  '2027-10-31 00:00, 00:30, 01:00, 01:30, 2028-10-31 01:00',
)
single(
  'several times in one gap are one run',
  BERLIN,
  '2027-03-27 12:00',
  { cron: '0,30 2,3 * * *' },
  '2027-03-28 01:00, 01:30, 2027-03-29 00:00',
)
single(
  'a one-off in the gap runs at its end',
  BERLIN,
  '2027-03-01',
  { time: '2027-03-28 02:30' },
  '2027-03-28 01:00, end',
)
single(
  'a one-off in a repeated hour runs once',
  BERLIN,
  '2027-03-01',
  { time: '2027-10-31 02:30' },
  '2027-10-31 00:30, end',
)
single(
  'weekly keeps its weekday and hour, also when the first time has an offset',
  NEW_YORK,
  '2027-03-07',
  [{ time: '2027-03-08T14:00Z', recurring: 'weekly' }, { cron: '0 9 * * mon' }],
  '2027-03-08 14:00, 2027-03-15 13:00, 2027-03-22 13:00',
)
single(
  'monthly on the 31st takes the last day of shorter months, and returns to the 31st',
  BERLIN,
  '2027-01-01',
  [{ time: '2027-01-31 00:30', recurring: 'monthly' }, { cron: '30 0 L * *' }],
  '2027-01-30 23:30, 2027-02-27 23:30, 2027-03-30 22:30, 2027-04-29 22:30, 2027-05-30 22:30',
)
single(
  'monthly on the 30th takes 29 February in a leap year',
  'UTC',
  '2027-12-01',
  { time: '2027-12-30 08:00', recurring: 'monthly' },
  '2027-12-30 08:00, 2028-01-30 08:00, 2028-02-29 08:00, 2028-03-30 08:00',
)
single(
  'monthly from a leap day takes 28 February a year on',
  'UTC',
  '2029-01-01',
  { time: '2028-02-29 08:00', recurring: 'monthly' },
  '2029-01-29 08:00, 2029-02-28 08:00, 2029-03-29 08:00',
)
daily('daily includes a leap day', 'UTC', '2028-02-28 08:00', '2028-02-28 08:00, 2028-02-29 08:00, 2028-03-01 08:00')
single(
  'a leap-day line leaves out 2100',
  'UTC',
  '2093-01-01',
  { cron: '0 0 29 2 *' },
  '2096-02-29 00:00, 2104-02-29 00:00',
)
single(
  'a line for the 31st leaves out shorter months',
  'UTC',
  '2027-02-01',
  { cron: '0 0 31 * *' },
  '2027-03-31 00:00, 2027-05-31 00:00',
)
single(
  'six fields start with seconds',
  'UTC',
  '2027-03-01',
  { cron: '15,45 0 9 * * *' },
  '2027-03-01 09:00:15, 09:00:45, 2027-03-02 09:00:15',
)
single(
  'endAfter counts days, not runs',
  'UTC',
  '2027-03-01',
  [
    { time: '2027-03-02 08:00', recurring: 'weekly', endAfter: 14 },
    { cron: '0 8 * * 2', endAfter: 8 },
  ],
  '2027-03-02 08:00, 2027-03-09 08:00, end',
)
single(
  'endAfter counts from a first run in the past',
  'UTC',
  '2027-03-06',
  { time: '2027-03-01 08:00', recurring: 'daily', endAfter: 7 },
  '2027-03-06 08:00, 2027-03-07 08:00, end',
)

const clock = new FakeClock()
const server = await startTestServer(t, { clock, settings: { timezone: 'Asia/Tokyo' } })
const watcher = await server.watch(PUBLISH.topic)
const preview = async (body) => (await server.ok('POST', '/schedules/preview', body)).map(brief)

function readRuns(text) {
  let day
  const runs = text.split(', ').filter((run) => run !== 'end')
  return runs.map((run) => {
    if (!run.includes(' ')) return `${day} ${run}`
    day = run.split(' ')[0]
    return run
  })
}

/** The messages that come up to a millisecond before each time, and at it. */
async function liveThrough(times) {
  const counts = []
  for (const time of times) {
    await clock.advanceTo(Date.parse(`${time}Z`) - 1)
    const early = await unreadTexts(watcher)
    await clock.advance(1)
    counts.push([early.length, (await unreadTexts(watcher)).length])
  }
  return counts
}

for (const { name, timezone, from, forms, runs } of cases) {
  t.test(`${name} (${timezone})`, async (t) => {
    const times = readRuns(runs)
    const ends = runs.endsWith('end')
    for (const form of forms) {
      const schedule = { ...form, timezone }
      const label = JSON.stringify(form)
      t.strictSame(await preview({ schedule, from, count: times.length + Number(ends) }), times, `preview of ${label}`)

      await clock.jump(from - clock.now())
      const made = await addSchedule(server, schedule)
      t.strictSame(
        await liveThrough(times),
        times.map(() => [0, 1]),
        `runs of ${label}`,
      )
      t.match(await reread(server, made), { runCount: times.length, status: ends ? 'finished' : 'active' })
      await server.request('DELETE', `/schedules/${made.scheduleId}`)
    }
  })
}

t.test("a time is read as people type it, in the schedule's zone or else the server's", async (t) => {
  const from = '2027-01-01'
  const instant = Date.parse('2027-06-05T20:00Z')
  const typed = ['2027-06-05 22:00', '2027-06-05T22:00:00', '2027-06-05T20:00Z', '2027-06-05 16:00-04:00']
  for (const time of [...typed, instant, instant / 1000]) {
    t.strictSame(await preview({ schedule: { time, timezone: BERLIN }, from }), ['2027-06-05 20:00'], String(time))
  }
  t.strictSame(await preview({ schedule: { time: '2027-06-05 22:00' }, from }), ['2027-06-05 13:00'])
  t.strictSame(await preview({ schedule: { cron: '0 22 * * *' }, from, count: 1 }), ['2027-01-01 13:00'])
})

t.test('a preview starts now, gives ten times unless asked, and stores nothing', async (t) => {
  await clock.jump(Date.parse('2027-03-01T12:10Z') - clock.now())
  const times = await preview({ schedule: { cron: '@hourly' } })
  t.strictSame([times.length, times[0]], [10, '2027-03-01 13:00'])
  t.strictSame(await preview({ schedule: { time: '2020-01-01' } }), [])
  t.strictSame(await server.ok('GET', '/schedules?status=active'), [])
})
