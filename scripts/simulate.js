import { parseArgs } from 'node:util'
import { PLANTS, plant } from '../test/simulator/planted.js'
import { LOADS, simulate } from '../test/simulator/simulation.js'

const text = { type: 'string' }
const {
  values: { load, planted, ...values },
} = parseArgs({
  options: {
    ...{ seeds: { ...text, default: '10000' }, first: { ...text, default: '1' }, planted: { type: 'boolean' } },
    ...{ seed: text, load: text, replicas: text },
  },
})
const numbers = Object.fromEntries(Object.entries(values).map(([name, given]) => [name, Number(given)]))
for (const [name, number] of Object.entries(numbers))
  if (!Number.isSafeInteger(number) || number < 0) refuse(`--${name} must be a whole number, not "${values[name]}"`)
if (load !== undefined && !LOADS.includes(load)) refuse(`--load must be one of ${LOADS.join(', ')}`)

const { seed: only, replicas } = numbers
const [first, count] = only === undefined ? [numbers.first, numbers.seeds] : [only, 1]
const seeds = Array.from({ length: count }, (_, index) => first + index).filter(
  (seed) => !load || LOADS[seed % LOADS.length] === load,
)
process.exitCode = (await (planted ? findPlanted() : runSeeds())) ? 0 : 1

async function runSeeds() {
  const totals = {}
  let failed = 0
  for (const [index, seed] of seeds.entries()) {
    const { faults, counts } = await simulate(seed, { replicas, print: only === undefined ? undefined : console.log })
    for (const [name, each] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + each
    for (const fault of faults.slice(0, only === undefined ? 2 : undefined)) console.log(`seed ${seed}: ${fault}`)
    if (faults.length > 0) failed++
    if ((index + 1) % 250 === 0) console.log(`${index + 1} of ${seeds.length}`)
  }
  console.log(totals)
  console.log(`${seeds.length - failed} passed, ${failed} failed`)
  return failed === 0
}

async function findPlanted() {
  let missed = 0
  for (const name of PLANTS) {
    const uproot = plant(name)
    let finding
    for (const seed of seeds) {
      const [fault] = (await simulate(seed, { replicas })).faults
      finding = fault && `found by seed ${seed}: ${fault}`
      if (finding) break
    }
    uproot()
    console.log(`${name}: ${finding || 'NOT FOUND'}`)
    if (!finding) missed++
  }
  return missed === 0
}

function refuse(message) {
  console.error(message)
  process.exit(2)
}
