import t from 'tap'
import { readTime } from '../../dist/common/time.js'
import { readZone } from '../../dist/common/zones.js'

const read = (text) => new Date(readTime(text, 'Europe/Berlin', 'time')).toISOString()

t.test('a time reads the same however it is written', async (t) => {
  const spellings = [
    ...['2027-06-05T20:00:00Z', '2027-06-05t20:00z', '2027-06-05 20:00 UTC', '2027-06-05T22:00:00.000+02:00'],
    ...['2027-06-05 22:00+0200', '2027-06-05 15:00 -05', '2027-06-05 22:00', ' 2027-6-5\u00a0 22:00:00 '],
    ...['2027/06/05 10:00 PM', '2027–06–05 22:00', 1812225600, '1812225600', 1812225600000],
  ]
  for (const text of spellings) t.equal(read(text), '2027-06-05T20:00:00.000Z', String(text))
})

t.test('a skipped time is the end of the gap, and a repeated one its first pass', async (t) => {
  t.equal(read('2027-03-28 02:30'), '2027-03-28T01:00:00.000Z')
  t.equal(read('2027-10-31 02:30'), '2027-10-31T00:30:00.000Z')
})

t.test('a bad time is refused with its cause and a good example', async (t) => {
  const cases = [
    ['05/06/2027', /ambiguous/],
    ['5.6.27 10:00', /ambiguous/],
    ['2027-02-30', /28 days/],
    ['2027-13-01', /no month 13/],
    ['2027-06-05 24:30', /23:59:59/],
    ['20270605', /not epoch/],
    ['tomorrow', /not a time.*2027-06-05 22:00/],
    [null, /not a time/],
  ]
  for (const [text, message] of cases) t.throws(() => read(text), { code: 'invalid_time', message })
})

t.test('a zone is read in any capitalisation, and a city or abbreviation gets a suggestion', async (t) => {
  t.equal(readZone(' america/new york '), 'America/New_York')
  t.equal(readZone('Asia/Kolkata'), 'Asia/Kolkata')
  t.equal(readZone('utc'), 'UTC')
  t.throws(() => readZone('Tokyo'), /"Asia\/Tokyo"/)
  t.throws(() => readZone('BST'), /IANA/)
})
