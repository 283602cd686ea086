import { parseArgs } from 'node:util'
import { LOADS, simulate } from '../test/simulator/simulation.js'

const {
  values: { load, ...values },
} = parseArgs({
  options: {
    seeds: { type: 'string', default: '10000' },
    first: { type: 'string', default: '1' },
    seed: { type: 'string' },
    load: { type: 'string' },
    replicas: { type: 'string' },
  },
})
const numbers = Object.fromEntries(Object.entries(values).map(([name, text]) => [name, Number(text)]))
for (const [name, number] of Object.entries(numbers)) {
  if (Number.isSafeInteger(number) && number >= 0) continue
  console.error(`--${name} must be a whole number, not "${values[name]}"`)
  process.exit(2)
}

if (load !== undefined && !LOADS.includes(load)) {
  console.error(`--load must be one of ${LOADS.join(', ')}`)
  process.exit(2)
}

const { seed: only, replicas } = numbers
const [first, count] = only === undefined ? [numbers.first, numbers.seeds] : [only, 1]
const totals = {}
let [passed, failed] = [0, 0]
for (let seed = first; seed < first + count; seed++) {
  if (load && LOADS[seed % LOADS.length] !== load) continue
  const { faults, counts } = await simulate(seed, { replicas, print: only === undefined ? undefined : console.log })
  for (const [name, each] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + each
  for (const fault of faults.slice(0, only === undefined ? 2 : undefined)) console.log(`seed ${seed}: ${fault}`)
  if (faults.length > 0) failed++
  else passed++
}
console.log(totals)
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed > 0 ? 1 : 0
