import t from 'tap'
import { DAY, MINUTE } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { addSchedule, logOf, reread } from './support.js'

const server = await startTestServer(t, { now: Date.parse('2027-03-01T08:00:00Z') })
const preview = (cron, count, more) =>
  server.request('POST', '/schedules/preview', { schedule: { cron, ...more }, count })
const timesOf = async (...args) =>
  (await preview(...args)).body.map((time) => time.slice(0, 16).replace('T', ' ')).join(', ')

t.test("AWS's spellings run when AWS says, with 1 for Sunday", async (t) => {
  const table = {
    'cron(0 12 * * ? *)': '2027-03-01 12:00, 2027-03-02 12:00',
    ' CRON( 0  10 ? * 1 * ) ': '2027-03-07 10:00, 2027-03-14 10:00',
    'cron(0/20 23-1 ? * fri-mon *)': '2027-03-01 23:00, 2027-03-01 23:20, 2027-03-01 23:40, 2027-03-05 00:00',
    'cron(0 0 ? * 2/3 *)': '2027-03-04 00:00, 2027-03-08 00:00',
    'cron(0 0 ? JUL WED *)': '2027-07-07 00:00, 2027-07-14 00:00',
    'cron(30 6 1 1 ? 2029,2031-2032)': '2029-01-01 06:30, 2031-01-01 06:30, 2032-01-01 06:30',
    'rate(5 minutes)': '2027-03-01 08:05, 2027-03-01 08:10',
    'rate(1 day)': '2027-03-02 08:00, 2027-03-03 08:00',
  }
  for (const [cron, times] of Object.entries(table)) t.equal(await timesOf(cron, times.split(',').length), times, cron)
  t.equal(
    await timesOf('cron(0 0 1 1 ? 2028)', 5, { timezone: 'Asia/Tokyo' }),
    '2027-12-31 15:00',
    "the year is the zone's",
  )
  t.equal(await timesOf('at(2027-07-01T08:00:00)', 5, { timezone: 'Europe/Berlin' }), '2027-07-01 06:00')
  t.equal(await timesOf('rate(7 hours)', 5, { endAfter: 0.5 }), '2027-03-01 15:00, 2027-03-01 22:00')
})

t.test('L, W and # pick the days that a calendar shows, over seven years', async (t) => {
  const months = Array.from({ length: 84 }, (_, index) => {
    const [start, end] = [index, index + 1].map((month) => Date.UTC(2027, 2 + month))
    return Array.from({ length: (end - start) / DAY }, (_, day) => new Date(start + (day + 0.5) * DAY))
  })
  const on = (days, ...weekdays) => days.filter((day) => weekdays.includes(day.getUTCDay()))
  const workdays = (days) => on(days, 1, 2, 3, 4, 5)
  const nearest = (date) => (days) =>
    days[date - 1] && workdays(days).sort((a, b) => Math.abs(a - days[date - 1]) - Math.abs(b - days[date - 1]))[0]
  const rules = {
    'L * ?': (days) => days.at(-1),
    'LW * ?': (days) => workdays(days).at(-1),
    ...Object.fromEntries([1, 15, 30, 31].map((date) => [`${date}W * ?`, nearest(date)])),
    '? * 6L': (days) => on(days, 5).at(-1),
    '? * SUNL': (days) => on(days, 0).at(-1),
    '? * 3#2': (days) => on(days, 2)[1],
    '? * 1#5': (days) => on(days, 0)[4],
    '? * L': (days) => on(days, 6),
  }
  for (const [fields, pick] of Object.entries(rules)) {
    const expected = months.flatMap((days) => pick(days) ?? []).map((day) => day.toISOString())
    t.strictSame((await preview(`cron(0 12 ${fields} *)`, expected.length)).body, expected, fields)
  }
})

t.test('what cannot run rightly is refused by name', async (t) => {
  const table = {
    'cron(0 12 * * ?)': /5 fields, not six/,
    'cron(0 12 1 * MON *)': /one must be \?/,
    'cron(0 12 ? * 0 *)': /day of the week, which goes from 1 to 7/,
    'cron(60 12 * * ? *)': /minutes, which goes from 0 to 59/,
    'cron(0/0 12 * * ? *)': /step 0/,
    'cron(0 12 L-2 * ? *)': /uses L/,
    'cron(0 12 1W,15W * ? *)': /uses W/,
    'cron(0 12 ? * 3#1,6#3 *)': /uses #/,
    'cron(0 12 30 2 ? *)': /never fires/,
    'cron(0 12 * * ? 2020)': /no run ahead/,
    'rate(0 minutes)': /whole number from 1/,
    'rate(5 seconds)': /minutes, hours or days/,
    'at(tomorrow)': /schedule.cron/,
  }
  for (const [cron, message] of Object.entries(table))
    t.match(await preview(cron), { status: 400, body: { error: { message } } }, cron)
})

t.test('such a schedule keeps its spelling and its beat across a restart', async (t) => {
  const [rate, cron] = [
    await addSchedule(server, { cron: 'rate(7 minutes)' }),
    await addSchedule(server, { cron: 'cron(10 8 1 3 ? 2027)' }),
  ]
  await server.restart({ downFor: 8 * MINUTE })
  await server.clock.advance(6 * MINUTE)
  t.strictSame(await logOf(server, rate), ['2027-03-01 08:07 ran', '2027-03-01 08:14 ran'])
  t.strictSame([(await reread(server, rate)).schedule.cron, cron.warning], ['rate(7 minutes)', undefined])
  t.match(await reread(server, cron), { status: 'finished', runCount: 1, schedule: { cron: 'cron(10 8 1 3 ? 2027)' } })
})
