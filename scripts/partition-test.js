import { parseArgs } from 'node:util'
import { KINDS, PartitionRun } from '../test/faults/partition/partition-run.js'

const USAGE = `Usage: npm run partition-test -- [--faults <n>] [--seed <n>] [--nodes <n>] [--replicas <n>] [--only "${KINDS.join('" | "')}"] [--long]`
const DEFAULTS = { faults: 100, seed: 1, nodes: 3, replicas: 1 }
const LEAST = { faults: 1, seed: 0, nodes: 2, replicas: 0 }
const SHOWN_A_ROUND = 5

function readOptions() {
  const numbers = Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, { type: 'string' }]))
  const { values } = parseArgs({ options: { ...numbers, only: { type: 'string' }, long: { type: 'boolean' } } })
  const options = { given: { ...(values.only && { kind: values.only }), ...(values.long && { isLong: true }) } }
  if (values.only !== undefined && !KINDS.includes(values.only)) throw new Error('--only must name a kind of fault')
  for (const [name, least] of Object.entries(LEAST)) {
    options[name] = Number(values[name] ?? DEFAULTS[name])
    if (!Number.isInteger(options[name]) || options[name] < least)
      throw new Error(`--${name} must be a whole number from ${least}`)
  }
  return options
}

let options
try {
  options = readOptions()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}
const cleanups = []
const run = new PartitionRun({ teardown: (cleanup) => cleanups.unshift(cleanup) }, options)
let shown = 0
function showErrors(most) {
  for (const fault of run.faults.slice(shown, shown + most)) console.error(`  ${fault}`)
  shown = run.faults.length
}
try {
  await run.begin()
  const startedAt = Date.now()
  for (let round = 1; round <= options.faults; round++) {
    const { kind, isLong, manner } = await run.round(options.given)
    const what = `${isLong ? 'long' : 'short'} ${kind}${kind.endsWith('cut') ? ` (${manner})` : ''}`
    console.error(
      `${round}: ${what}, at ${Math.round((Date.now() - startedAt) / 1000)} s, ${run.faults.length} errors so far`,
    )
    showErrors(SHOWN_A_ROUND)
  }
  await run.finish()
} catch (error) {
  run.faults.push(`the run broke off: ${error.stack}`)
} finally {
  for (const cleanup of cleanups) await cleanup()
}
showErrors(4 * SHOWN_A_ROUND)
const kinds = [...new Set(run.faults.map((fault) => fault.split(':')[0]))]
console.log(
  JSON.stringify({ seed: options.seed, faults: run.tally, ...run.counts, errors: run.faults.length, kinds }, null, 2),
)
process.exit(run.faults.length > 0 ? 1 : 0)
