import fc from 'fast-check'
import t from 'tap'
import { sortable } from '../../dist/common/ids.js'

t.test('the numbers in stored keys are plain digits, padded with zeros', async (t) => {
  for (const [base, digits, most] of [
    [10, 16, Number.MAX_SAFE_INTEGER],
    [36, 9, 36 ** 9 - 1],
  ]) {
    const edges = [0, 1, 10 ** 8 - 1, 10 ** 8, 36 ** 5 - 1, 36 ** 5, 2 ** 31, most]
    const numbers = [...edges, ...fc.sample(fc.integer({ min: 0, max: most }), { numRuns: 500, seed: 1 })]
    t.strictSame(
      numbers.map((number) => sortable(number, base, digits)),
      numbers.map((number) => number.toString(base).padStart(digits, '0')),
    )
  }
})
