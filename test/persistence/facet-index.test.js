import t from 'tap'
import { timeKey } from '../../dist/common/ids.js'
import { Change } from '../../dist/persistence/change.js'
import { FacetIndex, pageOfIds } from '../../dist/persistence/facet-index.js'
import { openStore } from '../../dist/persistence/open-store.js'
import { seededRandom } from '../faults/random.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'

t.test('pages and totals are those of going through every record, at a fraction of the reading', async (t) => {
  const store = await openStore({ dataDir: scratchFolder(), clock: new FakeClock(), log: new TestLog() })
  t.teardown(() => store.close())
  const random = seededRandom(1)
  const index = new FacetIndex('test')
  const VALUES = [
    ['a', 'a/b', 'a%', 'é'],
    ['x', 'xy', 'x', 'x', 'rare'],
    ['ok', 'failed'],
  ]
  // All records of one kind are old, so that its list is needed only for late pages.
  const all = Array.from({ length: 5000 }, (_, time) => ({
    time,
    id: timeKey(time),
    facets: time < 300 ? ['a', 'old', 'ok'] : VALUES.map(random.pick),
  }))
  const [added, removed] = [new Change(), new Change()]
  for (const { facets, id } of all) index.stage(added, facets, id, 'first')
  for (const { facets, id } of all.filter(({ time }) => time % 7 === 0)) index.stage(removed, facets, id, 'out')
  await Promise.all([store.commit(added), store.commit(removed)])
  const records = all.filter(({ time }) => time % 7 > 0).reverse()

  const wrong = []
  for (let round = 0; round < 150; round++) {
    const wanted = VALUES.map((values) => random.pick([undefined, random.pick(values)]))
    const where = random.pick([undefined, ([first]) => first !== 'a/b'])
    const range = random.pick([{}, { startTime: random.below(3000) }, { endTime: random.below(3000) }])
    const page = { offset: random.pick([0, 0, 20, 1000, 4100]), limit: 1 + random.below(50) }
    const matches = records
      .filter(
        ({ facets }) =>
          wanted.every((value, at) => value === undefined || value === facets[at]) && where?.(facets) !== false,
      )
      .filter(({ time }) => time >= (range.startTime ?? 0) && time <= (range.endTime ?? time))
    const { ids, total } = await pageOfIds(store, { lists: await index.find(store, wanted, where), ...range }, page)
    const expected = matches.slice(page.offset, page.offset + page.limit).map(({ id }) => id)
    if (total !== matches.length || `${ids}` !== `${expected}`) wrong.push({ wanted, range, page })
  }
  t.strictSame(wrong, [])

  let read = 0
  const range = store.range.bind(store)
  store.range = async (query) => {
    const page = await range(query)
    read += page.entries.length
    return page
  }
  const { total } = await pageOfIds(
    store,
    { lists: await index.find(store, [undefined, 'x', 'ok']) },
    { offset: 0, limit: 20 },
  )
  t.ok(total > 1000 && read < 100, `${read} entries were read for ${total} matches`)
})
