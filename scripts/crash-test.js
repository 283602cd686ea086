import { parseArgs } from 'node:util'
import { bundleServer } from '../test/faults/crash/bundle.js'
import { CrashRun } from '../test/faults/crash/crash-run.js'
import { cutWhileQuiet } from '../test/faults/crash/meter.js'
import { VolatileDisk } from '../test/faults/crash/volatile-disk.js'
import { seededRandom } from '../test/faults/random.js'
import { startRedis } from '../test/support/redis.js'
import { serverProcess } from '../test/support/server-process.js'

const STORES = { embedded: 'Embedded', redis: 'Redis' }
const USAGE = `Usage: npm run crash-test -- [--rounds <for each store>] [--seed <n>] [--store embedded|redis] [--timed-only] [--no-bundle]
       npm run crash-test -- --power-cuts [--no-sync] [--rounds <n>] [--seed <n>] [--no-bundle]`
const SHOWN_FAULTS = 20
const LAZY_SYNC_SECONDS = 2
const COLUMNS = {
  qos1: 'QoS 1',
  qos2: 'QoS 2',
  shadowUpdates: 'Shadow updates',
  commands: 'Commands',
  cancelled: 'Cancelled',
  expired: 'Expired',
  batches: 'Batches',
  firings: 'Reactions fired',
  runs: 'Schedule runs',
  timed: 'Timed commands',
  overdue: 'Overdue',
  faults: 'Faults',
}

function readOptions() {
  const { values } = parseArgs({
    options: {
      rounds: { type: 'string', default: '100' },
      seed: { type: 'string', default: '1' },
      store: { type: 'string', multiple: true },
      'power-cuts': { type: 'boolean' },
      'no-bundle': { type: 'boolean' },
      'timed-only': { type: 'boolean' },
      'no-sync': { type: 'boolean' },
    },
  })
  const { 'power-cuts': cutsPower, 'no-sync': skipsSyncs } = values
  const possible = cutsPower ? ['embedded'] : Object.keys(STORES)
  const [rounds, seed, stores] = [Number(values.rounds), Number(values.seed), values.store ?? possible]
  if (!(Number.isInteger(rounds) && rounds >= 1)) throw new Error('--rounds must be a whole number from 1')
  if (!Number.isInteger(seed)) throw new Error('--seed must be a whole number')
  if (!stores.every((store) => possible.includes(store))) throw new Error(`--store must be ${possible.join(' or ')}`)
  if (skipsSyncs && !cutsPower) throw new Error('--no-sync needs --power-cuts')
  // The stand-in for LMDB is put in place by the module loader, which a bundle goes round.
  return {
    rounds,
    seed,
    stores,
    isTimedOnly: values['timed-only'],
    cutsPower,
    skipsSyncs,
    isBundled: !values['no-bundle'] && !skipsSyncs,
  }
}

/** One restore keeps the work that was waiting, and a later one calls it off. */
async function playRound(run, round, rounds) {
  await run.loadAndKill()
  await run.restartAndCheck()
  if (round === Math.ceil(rounds / 3)) await run.backUpAndRestore({ resume: true })
  if (round === Math.ceil(rounds / 2)) await run.backUpAndRestore({ resume: false })
}

/** Under load, the syncs of what is acknowledged take all else along. So a fifth as many cuts come with no such load. */
async function cutQuietly(scope, { rounds, seed }, bundle, say) {
  const server = serverProcess(scope, { lazySyncSeconds: LAZY_SYNC_SECONDS })
  const [disk, random] = [new VolatileDisk(), seededRandom(seed)]
  const losses = []
  while (losses.length < rounds / 5)
    losses.push(await cutWhileQuiet(server, { disk, random, bundle, ms: 2000 + random.below(3000) }))
  say(
    `${losses.length} cuts with only QoS 0 lost at most ${Math.max(...losses)} ms, of the ${LAZY_SYNC_SECONDS} s allowed`,
  )
  return losses.filter((ms) => ms > LAZY_SYNC_SECONDS * 1000).map((ms) => `lost: the readings of ${ms} ms`)
}

async function crashOn(store, { rounds, seed, cutsPower, skipsSyncs, isTimedOnly }, bundle) {
  const cleanups = []
  const scope = { teardown: (cleanup) => cleanups.unshift(cleanup) }
  const kind = cutsPower ? 'power cuts' : 'kills'
  const say = (text) => console.error(`${store}: ${text}`)
  const redisUrl = store === 'redis' ? (await startRedis(scope)).url : undefined
  const disk = cutsPower ? new VolatileDisk() : undefined
  const run = new CrashRun(scope, { seed, disk, bundle, isTimedOnly, settings: { redisUrl } })
  let done = 0
  let shown = 0
  const showFaults = () => {
    for (; shown < Math.min(run.faults.length, SHOWN_FAULTS); shown++) say(`round ${done}: ${run.faults[shown]}`)
  }
  try {
    await run.begin()
    if (skipsSyncs) await run.stopSyncing()
    const startedAt = Date.now()
    while (done < rounds) {
      await playRound(run, ++done, rounds)
      showFaults()
      const pace = ((Date.now() - startedAt) / done / 1000).toFixed(1)
      if (done % 10 === 0) say(`${done} of ${rounds} ${kind}, ${pace} s each, ${run.faults.length} faults`)
    }
    say('closing the accounts')
    await run.finish()
    if (cutsPower && !skipsSyncs) run.faults.push(...(await cutQuietly(scope, { rounds, seed }, bundle, say)))
  } catch (error) {
    run.faults.push(`the run broke off: ${error.message}`)
    say(error.stack)
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
  showFaults()
  say(JSON.stringify({ seed, ...run.counts, cutsWithLoss: disk?.cutsWithLoss }))
  return { title: [STORES[store], `${done.toLocaleString('en')} ${kind}`], ...run.counts, faults: run.faults.length }
}

let options
try {
  options = readOptions()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}
const bundle = options.isBundled ? await bundleServer() : undefined
const results = await Promise.all(options.stores.map((store) => crashOn(store, options, bundle)))
const heading = ['Store', 'Rounds', ...Object.values(COLUMNS)]
console.log(`| ${heading.join(' | ')} |\n|${'---|'.repeat(heading.length)}`)
for (const result of results) {
  const figures = Object.keys(COLUMNS).map((name) => (result[name] ?? 0).toLocaleString('en'))
  console.log(`| ${[...result.title, ...figures].join(' | ')} |`)
}
process.exitCode = results.some(({ faults }) => faults > 0) ? 1 : 0
