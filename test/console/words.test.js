import { fileURLToPath } from 'node:url'
import { rolldown } from 'rolldown'
import t from 'tap'
import { startTestServer } from '../support/server.js'

async function load(file) {
  const bundle = await rolldown({ input: fileURLToPath(new URL(`../../console/${file}`, import.meta.url)) })
  const { output } = await bundle.generate({ format: 'esm' })
  return import(`data:text/javascript,${encodeURIComponent(output[0].code)}`)
}

const { timingInWords } = await load('pages/schedules/timing-words.ts')
const server = await startTestServer(t)
const timezone = 'Europe/Berlin'

/** It is Monday, 1 March 2027, 13:00 in Berlin. Each has its words, and the server's next runs, which they must fit. */
const CASES = [
  ['0 22 * * *', 'every day at 22:00, Berlin time', '03-01 22:00, 03-02 22:00, 03-03 22:00'],
  [
    '0 8,20 * * 3,7',
    'every Wednesday and Sunday at 08:00 and 20:00, Berlin time',
    '03-03 08:00, 03-03 20:00, 03-07 08:00',
  ],
  ['@weekly', 'every Sunday at 00:00, Berlin time', '03-07 00:00, 03-14 00:00, 03-21 00:00'],
  ['*/5 * * * *', 'every 5 minutes', '03-01 13:05, 03-01 13:10, 03-01 13:15'],
  ['*/25 * * * *', 'at 0, 25, and 50 minutes past the hour, Berlin time', '03-01 13:25, 03-01 13:50, 03-01 14:00'],
  ['0 */10 * * *', 'every day at 00:00, 10:00 and 20:00, Berlin time', '03-01 20:00, 03-02 00:00, 03-02 10:00'],
  [
    '0,30 9,18 * * *',
    'at 0 and 30 minutes past the hour, in the hours from 09:00 and 18:00, Berlin time',
    '03-01 18:00, 03-01 18:30, 03-02 09:00',
  ],
  ['0 6 */15 * *', 'on day 1, 16, and 31 of the month at 06:00, Berlin time', '03-16 06:00, 03-31 06:00, 04-01 06:00'],
  [
    '0 6 10 * 5',
    'on day 10 of the month at 06:00, and also every Friday at 06:00, Berlin time',
    '03-05 06:00, 03-10 06:00, 03-12 06:00',
  ],
  [
    '0 6 1 */6 *',
    'on day 1 of the month at 06:00, only in January and July, Berlin time',
    '07-01 06:00, 01-01 06:00, 07-01 06:00',
  ],
  ['30 0 12 * * 2', 'every Tuesday at 12:00:30, Berlin time', '03-02 12:00:30, 03-09 12:00:30, 03-16 12:00:30'],
  ['cron(0 12 ? * 2 *)', 'every Monday at 12:00, Berlin time', '03-08 12:00, 03-15 12:00, 03-22 12:00'],
  ['cron(0 12 ? * 6-1 *)', 'Friday through Sunday at 12:00, Berlin time', '03-05 12:00, 03-06 12:00, 03-07 12:00'],
  ['cron(0 12 ? * 2/3 *)', 'every Monday and Thursday at 12:00, Berlin time', '03-04 12:00, 03-08 12:00, 03-11 12:00'],
  ['cron(0 12 ? * L *)', 'every Saturday at 12:00, Berlin time', '03-06 12:00, 03-13 12:00, 03-20 12:00'],
  [
    'cron(0 12 ? * 6L 2027)',
    'on the last Friday of the month at 12:00, only in 2027, Berlin time',
    '03-26 12:00, 04-30 12:00, 05-28 12:00',
  ],
  [
    'cron(0 12 ? * 3#2 *)',
    'on the second Tuesday of the month at 12:00, Berlin time',
    '03-09 12:00, 04-13 12:00, 05-11 12:00',
  ],
  ['rate(7 minutes)', 'every 7 minutes', '03-01 13:07, 03-01 13:14, 03-01 13:21'],
  ['rate(14 days)', 'every 14 days of 24 hours', '03-15 13:00, 03-29 14:00, 04-12 14:00'],
  ['at(2027-06-05T08:00:00)', 'once, on 5 June 2027 at 08:00, Berlin time', '06-05 08:00'],
  [
    { time: '2027-03-03 00:30', recurring: 'weekly', endAfter: 8 },
    'every Wednesday at 00:30, Berlin time, for 8 days',
    '03-03 00:30, 03-10 00:30',
  ],
  [
    { time: '2027-03-31 09:00', recurring: 'monthly' },
    'on day 31 of the month at 09:00, Berlin time, or on the last day of a shorter month',
    '03-31 09:00, 04-30 09:00, 05-31 09:00',
  ],
  [
    { time: '2027-03-28 02:30', recurring: 'daily' },
    'every day at 02:30, Berlin time',
    '03-28 03:00, 03-29 02:30, 03-30 02:30',
  ],
]

t.test("a schedule's words say what the server does", async (t) => {
  const onClocks = (time) => new Date(time).toLocaleString('sv-SE', { timeZone: timezone }).slice(5).replace(/:00$/, '')
  for (const [given, words, runs] of CASES) {
    const timing = { ...(typeof given === 'string' ? { cron: given } : given), timezone }
    const { schedule, wallTime } = await server.ok('POST', '/schedules', {
      schedule: timing,
      publish: { topic: 'a', payload: '' },
    })
    const next = await server.ok('POST', '/schedules/preview', { schedule: timing, count: 3 })
    t.same(
      [timingInWords({ ...schedule, time: wallTime ?? schedule.time }), next.map(onClocks).join(', ')],
      [words, runs],
    )
  }
  t.equal(timingInWords({ cron: '0 0 * * 5#L', timezone }), undefined, 'no words are better than wrong ones')
})

t.test("a steady sender's rate is exact, however slow, and fades once it stops", async (t) => {
  const { Rate } = await load('pages/topics/rate.ts')
  for (const [everyMs, text] of [
    [100, '10/s'],
    [4000, '15/min'],
    [60_000, '1/min'],
  ]) {
    const rate = new Rate()
    for (let count = 0; count <= 20; count++) rate.add(1, count * everyMs)
    t.same([rate.text(20.9 * everyMs), rate.text(20 * everyMs + 600_000)], [text, ''])
  }
})
