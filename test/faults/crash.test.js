import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { eachStore } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'
import { deliveryFaults } from './crash/accounts.js'
import { CrashRun } from './crash/crash-run.js'

/** Resolves once some of each kind has been acknowledged, so that a slow machine cannot pass by doing nothing. */
async function someOfEach(run) {
  while (Object.values(run.counts).some((count) => count < 5) && run.faults.length === 0) await sleep(5)
}

eachStore(
  t,
  'all that was acknowledged outlives SIGKILLs under load, in order and QoS 2 once',
  async (t, start) => {
    const run = new CrashRun(await start(), 7)
    await run.begin()
    for (const after of [() => someOfEach(run), undefined, undefined]) {
      await run.loadAndKill({ after })
      await run.restartAndCheck()
    }
    await run.finish()
    t.strictSame(run.faults, [], JSON.stringify(run.counts))
  },
  startServerProcess,
)

t.test('the accounts show each kind of loss when the data is put back to an earlier state', async (t) => {
  const server = await startServerProcess(t)
  const [store, earlier] = [join(server.settings.dataDir, 'store'), scratchFolder()]
  const run = new CrashRun(server, 7)
  await run.begin()
  server.child.kill('SIGSTOP')
  cpSync(store, earlier, { recursive: true })
  server.child.kill('SIGCONT')
  await run.loadAndKill({ after: () => someOfEach(run) })
  rmSync(store, { recursive: true })
  cpSync(earlier, store, { recursive: true })
  await run.restartAndCheck()
  await run.finish()
  for (const kind of ['message', 'retained', 'shadow', '/schedules/', '/devices/']) {
    t.ok(
      run.faults.some((fault) => fault.startsWith(`lost: ${kind}`)),
      kind,
    )
  }
})

t.test('the accounts show a message that overtakes or repeats, and allow a repeat at QoS 1', async (t) => {
  const arrivals = [1, 1, 3, 2, 3].map((number) => ({ from: 'p', number, qos: number === 1 ? 1 : 2 }))
  t.strictSame(deliveryFaults({ name: 's', arrivals }, [{ name: 'p', acknowledged: new Map() }]), [
    'out of order: message 2 of p to s',
    'repeated: message 3 of p to s',
  ])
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
