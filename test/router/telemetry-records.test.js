import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { under } from '../../dist/persistence/keys.js'
import { HistoryRecords } from '../../dist/router/telemetry/history-records.js'
import { Columns, columnsIn, linesIn, MinuteRecord } from '../../dist/router/telemetry/record-formats.js'
import { Recorder } from '../../dist/router/telemetry/recorder.js'
import { seededRandom } from '../faults/random.js'
import { testRuntime } from '../support/runtime.js'

const ODD = [
  0,
  1e-7,
  0.1 + 0.2,
  Math.fround(21.53),
  2 ** 45 - 1,
  2 ** 45,
  2 ** 53,
  1e21,
  5e-324,
  Number.MAX_VALUE,
  1.7e12,
]
const NAMES = ['temp', '__proto__', '', '°C\n"', '\ud83d', '0']

function listOf(contents) {
  const list = []
  contents((field, minute, summary) => list.push({ field, minute, ...summary }))
  return list
}

t.test('any number and name comes back from a minute and from an hour as it was', (t) => {
  const random = seededRandom(1)
  const number = () =>
    (random.below(8) === 0 ? random.pick(ODD) : random.below(10 ** random.below(9)) / 10 ** random.below(8)) *
      random.pick([1, -1]) +
    0
  const faults = []
  const compare = (got, wanted) => {
    for (const [index, row] of wanted.entries()) {
      const { sum, ...exact } = got[index] ?? {}
      const noise = Math.max(-row.min, row.max) * 1e-13
      const isClose =
        sum === row.sum ||
        Math.abs(sum - row.sum) <= noise ||
        (!Number.isFinite(row.sum) && Math.abs(sum) === Number.MAX_VALUE)
      if (!isClose || Object.entries(exact).some(([key, value]) => value !== row[key])) faults.push([row, got[index]])
    }
    if (got.length !== wanted.length) faults.push([wanted.length, got.length])
  }
  for (let round = 0; round < 200; round++) {
    const [record, hour, wanted] = [new MinuteRecord(), new Columns(60, 100), []]
    for (let minute = random.below(3); minute < 60; minute += 1 + random.below(3)) {
      const fields = new Map()
      for (const field of NAMES.filter(() => random.below(4) > 0)) {
        const values = Array.from({ length: random.pick([1, 1, 2, 6]) }, number)
        const sum = values.reduce((a, b) => a + b)
        fields.set(field, { min: Math.min(...values), max: Math.max(...values), sum, count: values.length })
        wanted.push({ field, minute, ...fields.get(field) })
      }
      record.add('device', minute, fields)
    }
    const lines = Array.from(linesIn(record.bytes()), ([, contents]) => contents)
    compare(lines.flatMap(listOf), wanted)
    for (const line of lines) hour.add(line, (minute) => minute)
    const byField = (a, b) => NAMES.indexOf(a.field) - NAMES.indexOf(b.field)
    compare(listOf(columnsIn(hour.bytes())).sort(byField), wanted.sort(byField))
  }
  t.strictSame(faults.slice(0, 3), [])
  t.end()
})

t.test(
  'as a fleet grows and shrinks within an hour, each minute is found once, and takes a few bytes a field',
  async (t) => {
    const runtime = await testRuntime(t)
    const { store, clock, ids } = runtime
    const [recorder, records] = [new Recorder(runtime, {}), new HistoryRecords(store)]
    const fleet = Array.from({ length: 2100 }, () => ({ uid: ids.next() }))
    const fieldsWith = (value) => Object.fromEntries(Array.from({ length: 20 }, (_, n) => [`temperature_${n}`, value]))
    const [start, sizes] = [clock.now(), [3, 200, 2100, 5]]
    for (const size of sizes) {
      for (const device of fleet.slice(0, size)) recorder.take(device, [{ fields: fieldsWith(size / 100) }])
      await recorder.stop()
      await clock.advance(MINUTE)
    }
    const bytes = (await store.list(under('history-minute/'))).reduce((sum, { value }) => sum + value.length, 0)
    t.ok(bytes / 2308 / 20 < 7, `${bytes} bytes`)

    const valuesIn = (pieces) =>
      pieces
        .flatMap((piece) =>
          listOf(piece.contents).map((row) => ({ ...row, minute: (piece.start - start) / MINUTE + row.minute })),
        )
        .filter(({ field }) => field === 'temperature_7')
        .map(({ minute, min, count }) => [minute, min, count])
        .sort()
    const wanted = sizes.map((size, minute) => [minute, size / 100, 1])
    const { uid } = fleet[2]
    t.strictSame(valuesIn((await records.minutes(uid, start, start + HOUR)).flat()), wanted)
    await records.sweep(
      () => ({ minutes: 0, hours: 0 }),
      (time) => time,
    )
    t.strictSame(valuesIn([(await records.hours(uid, start, start + HOUR).next()).value]), wanted)
    t.strictSame([await store.count(under('history-minute/')), await store.count(under('history-hour/'))], [0, 2100])
  },
)
