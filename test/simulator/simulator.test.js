import t from 'tap'
import { plant } from './planted.js'
import { LOADS, simulate } from './simulation.js'

/* A few seconds of what `npm run simulate` does at length. */

const SEEDS = 2 * LOADS.length

t.test('the first seeds break no promise', async (t) => {
  for (let seed = 1; seed <= SEEDS; seed++) t.same((await simulate(seed)).faults, [], `seed ${seed}`)
})

t.test('a seed gives the same run each time, and another seed gives another', async (t) => {
  const digests = []
  for (const seed of [2, 3, 2, 3]) digests.push((await simulate(seed)).digest)
  t.same(digests.slice(2), digests.slice(0, 2))
  t.not(digests[0], digests[1])
})

t.test('a planted fault is found', async (t) => {
  t.teardown(plant('a barrier waits for no node'))
  let faults = []
  for (let seed = LOADS.indexOf('rights'); seed < 200 && faults.length === 0; seed += LOADS.length)
    faults = (await simulate(seed)).faults
  t.match(faults, [/^honoured: the revoked rights/])
})
