import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { eachStore, startTestServer } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'
import { answer, Bench, unread, until } from './commands/bench.js'

const ENDS = '$signalbox/commands/#'
const ALARM = {
  name: 'Alarm',
  when: { topic: '$signalbox/commands/+/+' },
  publish: { topic: 'alarm', payload: 'ended' },
}

eachStore(t, 'the end of each command is published, by the server alone', async (t, start) => {
  const server = await start()
  const bench = new Bench(server)
  const [device, client] = await bench.online()
  const watcher = await server.watch(ENDS)
  t.strictSame(await client.subscribe(ENDS), [0x80])
  await watcher.publish(`$signalbox/commands/${device.id}/failed`, { forged: true })

  const command = await bench.deliver(device, client, 'open')
  await bench.pass(31)
  await answer(client, command, 'response', 'success', { late: true })
  const [failed, completed] = await watcher.takeMany(2)
  t.hasStrict(failed.json, { commandId: command.commandId, status: 'failed', failure: { code: 'timeout' } })
  t.equal(failed.topic, `$signalbox/commands/${device.id}/failed`)
  t.strictSame([completed.topic.split('/')[3], completed.json], ['completed', await bench.read(command)])
  t.strictSame(await unread(watcher), [])

  await t.test("a reaction hears only its creator's devices, and its own commands start no loop", async (t) => {
    const other = await bench.add()
    const commands = { '*': { allowed: true, devices: [device.id] } }
    await server.ok('PATCH', '/workspace/roles/fitter/permissions', { commands })
    const { token } = await server.addUser('fitter', 'fitter')
    const reset = { name: 'Reset', when: { topic: '$signalbox/commands/+/failed' }, command: { type: 'reset' } }
    const { reactionId } = await server.ok('POST', '/reactions', reset, { token })
    await server.ok('POST', '/reactions', { ...ALARM, when: reset.when })
    await watcher.subscribe('alarm')
    const stranger = await bench.listen(other)
    await answer(stranger, await bench.deliver(other, stranger, 'open'), 'response', 'error')
    await answer(client, await bench.deliver(device, client, 'open'), 'response', 'error')
    const { commandId } = (await client.take(`default/devices/${device.id}/commands/reset`)).json
    await answer(client, { deviceId: device.id, commandId }, 'response', 'error')
    await watcher.takeMany(3, 'alarm')
    await bench.pass(10)
    t.hasStrict(await server.ok('GET', `/reactions/${reactionId}`), { fireCount: 1, lastFailure: null })
    t.strictSame([await unread(client), await unread(stranger)], [[], []])
  })
})

t.test('a crash just after the end of a command loses neither its message nor its reaction', async (t) => {
  const plugins = join(scratchFolder(), 'crash.mjs')
  const crash = "({ topic }) => topic.startsWith('$signalbox/') && process.kill(process.pid, 'SIGKILL')"
  writeFileSync(plugins, `export default ({ aedes }) => { aedes.on('publish', ${crash}) }`)
  const doomed = await startServerProcess(t, { settings: { plugins } })
  const session = { clientId: 'pager', clean: false }
  await (await doomed.watch([ENDS, 'alarm'], session)).end()
  const { reactionId } = await doomed.ok('POST', '/reactions', ALARM)
  const bench = new Bench(doomed)
  const command = await bench.send(await bench.add(), 'open')
  await t.rejects(bench.cancel(command))
  await doomed.exited

  const server = await startTestServer(t, { settings: { dataDir: doomed.settings.dataDir }, now: Date.now() })
  const pager = await server.connect(session)
  t.hasStrict((await pager.take(ENDS)).json, { commandId: command.commandId, status: 'cancelled' })
  await server.clock.advance(10_000)
  t.equal((await pager.take('alarm')).text, 'ended')
  await server.restart({ downFor: 10_000 })
  const read = () => server.ok('GET', `/reactions/${reactionId}`)
  t.equal((await until(read, ({ fireCount }) => fireCount > 0)).fireCount, 1)
})
