import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { seededRandom } from '../faults/random.js'
import { startTestServer } from '../support/server.js'

/* Each field is made as a text together with the values that it means, so the model parses nothing and uses no library. */

const SEED = Number(process.env.SEED ?? 2027)
const MONTHS = ['', 'jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec']
const WEEKDAYS = ['SUN', 'MON', 'TUE', 'WED', 'THU', 'FRI', 'SAT', 'SUN']
const CHANGES = {
  'Europe/Berlin': ['2027-03-28T01:00Z', '2027-10-31T01:00Z'],
  'America/St_Johns': ['2027-03-14T05:30Z', '2027-11-07T04:30Z'],
  'America/Havana': ['2027-03-14T05:00Z', '2027-11-07T05:00Z'],
  'America/Santiago': ['2027-04-04T03:00Z', '2027-09-05T04:00Z'],
  'Australia/Lord_Howe': ['2027-04-03T15:00Z', '2027-10-02T15:30Z'],
  'Antarctica/Troll': ['2027-03-28T01:00Z', '2027-10-31T01:00Z'],
}

const random = seededRandom(SEED)
const server = await startTestServer(t)
const iso = (instant) => new Date(instant).toISOString()
const between = (low, high) => low + random.below(high - low + 1)
const range = (low, high, step = 1) =>
  Array.from({ length: Math.floor((high - low) / step) + 1 }, (_, n) => low + n * step)
const any = (low, high) => ({ text: '*', values: range(low, high) })
const only = (...values) => ({ text: values.join(), values })

function field(low, high, names) {
  const write = (value) => (names && random.below(2) ? names[value] : value)
  // Values at the ends are where months and weeks wrap.
  const value = () => random.pick([between(low, high), between(low, high), low, between(high - 2, high)])
  const part = () => {
    const [first, last] = [value(), value()].sort((a, b) => a - b)
    const step = between(2, 6)
    if (first === last || random.below(2)) return { text: write(first), values: [first] }
    // SUN-SUN would be one day, not the whole week.
    const end = first === 0 && last === 7 ? last : write(last)
    return random.pick([
      { text: `${write(first)}-${end}`, values: range(first, last) },
      { text: `${first}-${last}/${step}`, values: range(first, last, step) },
      { text: `${first}/${step}`, values: range(first, high, step) },
      { text: `*/${step}`, values: range(low, high, step) },
    ])
  }
  const parts = range(1, between(1, 3)).map(part)
  const values = [...new Set(parts.flatMap(({ values }) => values))].sort((a, b) => a - b)
  return { text: parts.map(({ text }) => text).join(), values }
}

function fitsDay({ day, month, weekday }, wall) {
  const date = new Date(wall)
  const inMonth = day.values.includes(date.getUTCDate())
  const inWeek = weekday.values.some((value) => value % 7 === date.getUTCDay())
  const isEither = day.text !== '*' && weekday.text !== '*'
  return month.values.includes(date.getUTCMonth() + 1) && (isEither ? inMonth || inWeek : inMonth && inWeek)
}

function fits(line, wall) {
  const { minute, hour } = line
  return (
    minute.values.includes((wall / MINUTE) % 60) &&
    hour.values.includes(Math.floor(wall / HOUR) % 24) &&
    fitsDay(line, wall)
  )
}

function textOf({ second, minute, hour, day, month, weekday }) {
  return [second, minute, hour, day, month, weekday].flatMap((each) => each?.text ?? []).join(' ')
}

async function preview(line, timezone, from, count) {
  const schedule = { cron: textOf(line), timezone }
  const { status, body } = await server.request('POST', '/schedules/preview', { schedule, from, count })
  return status === 200 ? body : body.error.message
}

function walkDays(line, from, count) {
  const times = []
  for (let day = from - (from % DAY); day < from + 110 * 366 * DAY; day += DAY) {
    if (!fitsDay(line, day)) continue
    for (const hour of line.hour.values) {
      for (const minute of line.minute.values) {
        for (const second of line.second?.values ?? [0]) {
          const at = day + hour * HOUR + minute * MINUTE + second * 1000
          if (at > from && times.push(iso(at)) === count) return times
        }
      }
    }
  }
  return times
}

t.test(`random lines give the days and times of a walk through the calendar (seed ${SEED})`, async (t) => {
  const wrong = []
  for (let round = 0; round < 400; round++) {
    const isDense = round % 4 === 0
    const line = {
      second: round % 8 === 0 ? field(0, 59) : undefined,
      minute: isDense ? field(0, 59) : only(between(0, 59)),
      hour: isDense ? field(0, 23) : only(between(0, 23)),
      day: random.below(4) ? field(1, 31) : any(1, 31),
      month: random.below(2) ? field(1, 12, MONTHS) : any(1, 12),
      weekday: random.below(2) ? field(0, 7, WEEKDAYS) : any(0, 7),
    }
    const from = Date.UTC(
      between(2027, 2032),
      random.pick([1, between(0, 11)]),
      between(1, 31),
      0,
      0,
      random.below(86_400),
      1,
    )
    const wanted = walkDays(line, from, 25)
    const found = await preview(line, 'UTC', from, 25)
    const agrees = wanted.length > 0 ? String(found) === String(wanted) : /never fires/.test(found)
    if (!agrees) wrong.push({ cron: textOf(line), from: iso(from), found: String(found), wanted: String(wanted) })
  }
  t.strictSame(wrong, [])
})

/** What the zone's clocks show in each minute of the three days around a change. */
function minutesAround(change, timeZone) {
  const format = new Intl.DateTimeFormat('sv-SE', { timeZone, dateStyle: 'short', timeStyle: 'short' })
  const [before, after] = [change - MINUTE, change].map((at) => Date.parse(`${format.format(at)}Z`) - at)
  if (before === after) throw new Error(`${timeZone} does not change at ${iso(change)}`)
  return range(change - 36 * HOUR, change + 36 * HOUR, MINUTE).map((at) => ({
    at,
    wall: at + (at < change ? before : after),
  }))
}

/** A line runs when the clocks first reach or pass one of its times. */
function byWallClock(line, minutes) {
  let reached = minutes[0].wall - MINUTE
  return minutes.filter(({ wall }) => {
    const passed = range(reached + MINUTE, wall, MINUTE)
    reached = Math.max(reached, wall)
    return passed.some((each) => fits(line, each))
  })
}

const byElapsedTime = (line, minutes) => minutes.filter(({ wall }) => fits(line, wall))

for (const [zone, changes] of Object.entries(CHANGES)) {
  t.test(`random lines cross the changes of ${zone} as a walk minute by minute does (seed ${SEED})`, async (t) => {
    const wrong = []
    for (const change of changes.map(Date.parse)) {
      const minutes = minutesAround(change, zone)
      const date = new Date(minutes.find(({ at }) => at === change).wall)
      const near = () => (date.getUTCHours() + between(22, 25)) % 24
      for (let round = 0; round < 20; round++) {
        // A yearly line is asked for from months ahead, with other changes in between.
        const isYearly = round % 2 === 0
        const line = {
          minute: random.pick([field(0, 59), only(0, 30), only(between(0, 59))]),
          hour: only(near(), near()),
          day: isYearly ? only(date.getUTCDate()) : any(1, 31),
          month: isYearly ? only(date.getUTCMonth() + 1) : any(1, 12),
          weekday: any(0, 7),
        }
        const from = change - (isYearly ? between(2, 360) * DAY : between(-90, 200) * MINUTE) + 1
        const walk = /[*/]/.test(line.minute.text) ? byElapsedTime : byWallClock
        const wanted = walk(line, minutes).flatMap(({ at }) => (at > from ? iso(at) : []))
        const times = await preview(line, zone, from, wanted.length + 1)
        const found = Array.isArray(times) ? times.filter((time) => Date.parse(time) <= minutes.at(-1).at) : times
        if (String(found) !== String(wanted)) {
          wrong.push({ cron: textOf(line), from: iso(from), found: String(found), wanted: String(wanted) })
        }
      }
    }
    t.strictSame(wrong, [])
  })
}
