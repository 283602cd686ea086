import t from 'tap'
import { fieldsOf, timeIn, withUpdate } from '../../dist/router/readings/latest.js'

const after = (earlier, fields, arrivedAt, limit = 1000) =>
  withUpdate(earlier, { readings: [{ fields }], arrivedAt, isTimed: false }, limit)

t.test('each field keeps the time of its own last report, whether a message has all of them or some', (t) => {
  const all = after(after(undefined, { a: 1, b: 1 }, 10), { a: 2, b: 2 }, 20)
  t.strictSame(all, [{ a: 2, b: 2 }, 20], 'one time is stored for all')
  const some = after(all, { b: 3 }, 30)
  t.strictSame(
    [fieldsOf(some), timeIn(some, 'a'), timeIn(some, 'b'), timeIn(all, 'c')],
    [{ a: 2, b: 3 }, 20, 30, undefined],
  )
  t.end()
})

t.test('the limit on a state is exact, whatever its values are', (t) => {
  for (const fields of [{ a: -1.2345678901234567e-6 }, { '\0': '\0'.repeat(50) }, { a: { b: 'x'.repeat(99) } }]) {
    const size = JSON.stringify(fields).length
    t.strictSame([after(undefined, fields, 1, size), after(undefined, fields, 1, size - 1)], [[fields, 1], undefined])
  }
  t.end()
})
