import { parseArgs } from 'node:util'
import { CrashRun } from '../test/faults/crash/crash-run.js'
import { startRedis } from '../test/support/redis.js'
import { startServerProcess } from '../test/support/server-process.js'

const STORES = ['embedded', 'redis']
const USAGE = 'Usage: npm run crash-test -- [--rounds <kills for each store>] [--seed <n>] [--store embedded|redis]'

const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '100' },
    seed: { type: 'string', default: '1' },
    store: { type: 'string', multiple: true, default: STORES },
  },
})
const [rounds, seed] = [Number(values.rounds), Number(values.seed)]
if (!(rounds >= 1 && Number.isInteger(seed) && values.store.every((store) => STORES.includes(store)))) {
  console.error(USAGE)
  process.exit(2)
}

async function crashOn(store) {
  const cleanups = []
  const scope = { teardown: (cleanup) => cleanups.unshift(cleanup) }
  try {
    const redisUrl = store === 'redis' ? (await startRedis(scope)).url : undefined
    const run = new CrashRun(await startServerProcess(scope, { settings: { redisUrl } }), seed)
    await run.begin()
    for (let round = 1; round <= rounds; round++) {
      await run.loadAndKill()
      await run.restartAndCheck()
      if (round % 10 === 0) console.error(`${store}: ${round} of ${rounds} kills`)
    }
    await run.finish()
    for (const fault of run.faults.slice(0, 20)) console.error(`${store}: ${fault}`)
    return { store, seed, kills: rounds, ...run.counts, faults: run.faults.length }
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
}

const results = await Promise.all(values.store.map(crashOn))
console.table(results)
process.exitCode = results.some(({ faults }) => faults > 0) ? 1 : 0
