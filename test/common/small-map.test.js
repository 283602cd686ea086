import t from 'tap'
import { SmallMap } from '../../dist/common/small-map.js'
import { seededRandom } from '../faults/random.js'

t.test('it holds what a Map would, however often it has been empty, and shares nothing with another', async (t) => {
  const random = seededRandom(1)
  const pairs = [0, 1].map(() => [new SmallMap(), new Map()])
  const seen = [[], []]
  for (let step = 0; step < 2000; step++) {
    const [key, action] = [random.below(3), random.pick(['set', 'set', 'delete', 'delete', 'delete', 'clear'])]
    random.pick(pairs).forEach((map, index) => {
      const result = map[action](key, step)
      const answers = [action === 'delete' && result, map.size, map.has(key), map.get(key)]
      seen[index].push(JSON.stringify([answers, [...map], [...map.keys()], [...map.values()]]))
    })
  }
  t.strictSame(seen[0], seen[1])
})
