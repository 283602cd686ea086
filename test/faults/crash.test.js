import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { eachStore } from '../support/server.js'
import { serverProcess, startServerProcess } from '../support/server-process.js'
import { bundleServer } from './crash/bundle.js'
import { CrashRun } from './crash/crash-run.js'
import { cutWhileQuiet } from './crash/meter.js'
import { powerCutsMissing, VolatileDisk } from './crash/volatile-disk.js'
import { seededRandom } from './random.js'

const bundle = await bundleServer()

/** Some of each kind must be acknowledged, so that a slow machine cannot pass by doing nothing. */
const someOfEach = ({ restores, runs, timed, overdue, ...counts }) => Object.values(counts).every((count) => count >= 2)

async function survives(t, { restore, ...options }) {
  const run = new CrashRun(t, { seed: 7, bundle, ...options })
  await run.begin()
  await run.loadAndKill({ until: someOfEach })
  await run.restartAndCheck()
  if (restore) await run.backUpAndRestore(restore)
  await run.loadAndKill()
  await run.restartAndCheck()
  await run.finish()
  t.strictSame(run.faults, [], JSON.stringify(run.counts))
  t.ok(run.counts.runs > 0)
}

function showsLosses(t, { faults }, kinds) {
  for (const kind of kinds) t.match(faults.join('\n'), new RegExp(`^lost: ${kind}`, 'm'), kind)
}

t.test('the accounts hold through kills and a restore (embedded)', (t) => survives(t, { restore: { resume: false } }))

t.test('the accounts hold through kills and a restore (Redis)', { skip: redisMissing }, async (t) =>
  survives(t, { restore: { resume: true }, settings: { redisUrl: (await startRedis(t)).url } }),
)

t.test('the accounts hold through power cuts', { skip: powerCutsMissing }, (t) =>
  survives(t, { disk: new VolatileDisk() }),
)

t.test(
  'a power cut takes only the last seconds of what was never acknowledged',
  { skip: powerCutsMissing },
  async (t) => {
    const cut = (lazySyncSeconds) =>
      cutWhileQuiet(serverProcess(t, { lazySyncSeconds }), {
        disk: new VolatileDisk(),
        random: seededRandom(7),
        bundle,
        ms: 3000,
      })
    const [soon, never] = await Promise.all([cut(2), cut(3600)])
    t.ok(soon <= 2000, `lost the last ${soon} ms`)
    t.ok(never > 2000, `with no sync due, lost the last ${never} ms`)
  },
)

t.test('with syncing off, a power cut loses what was acknowledged', { skip: powerCutsMissing }, async (t) => {
  const disk = new VolatileDisk()
  const run = new CrashRun(t, { seed: 7, disk })
  await run.begin()
  await run.stopSyncing()
  await run.loadAndKill({ until: someOfEach })
  await run.restartAndCheck()
  showsLosses(t, run, ['retained', 'shadow', '/schedules/', '/devices/', 'command', 'reaction', 'reading'])
})

t.test('the accounts show each kind of loss when the data is put back to an earlier state', async (t) => {
  const run = new CrashRun(t, { seed: 7, bundle })
  const [store, earlier] = [join(run.server.settings.dataDir, 'store'), scratchFolder()]
  await run.begin()
  run.server.child.kill('SIGSTOP')
  cpSync(store, earlier, { recursive: true })
  run.server.child.kill('SIGCONT')
  await run.loadAndKill({ until: someOfEach })
  rmSync(store, { recursive: true })
  cpSync(earlier, store, { recursive: true })
  await run.restartAndCheck()
  await run.finish()
  showsLosses(t, run, ['message', 'retained', 'shadow', '/schedules/', '/devices/', 'command', 'reaction', 'run of'])
})

eachStore(
  t,
  'the wills and disconnections that a crash left are published by the time the server is ready again',
  async (t, start) => {
    const server = await start()
    const session = { clientId: 'watcher', clean: false }
    await (await server.watch(['default/#', '$aws/events/presence/disconnected/+'], session)).end()
    const will = (id) => ({ topic: `default/devices/${id}/status`, payload: 'gone', qos: 1, retain: true })
    const connect = async (id) => server.connect({ as: await server.addDevice(id), clientId: id, will: will(id) })
    await (await connect('polite')).end()
    await connect('pump')

    await server.crashAndRestart()
    t.equal((await server.ok('GET', '/devices/pump')).online, false)
    const watcher = await server.connect(session)
    await watcher.publish('default/end')
    await watcher.take('default/end')
    t.match(await watcher.take('default/#'), { topic: will('pump').topic, text: 'gone' })
    t.match((await watcher.take('$aws/events/+/+/pump')).json, { disconnectReason: 'SERVER_ERROR' })
    t.notOk(watcher.received.find(({ topic }) => topic.startsWith('default/') || topic.endsWith('/pump')))
    t.match(await (await server.watch('default/#')).take(), { topic: will('pump').topic, retain: true })
  },
  startServerProcess,
)
