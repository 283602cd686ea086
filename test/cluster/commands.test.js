import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { Store } from '../../dist/persistence/store.js'
import { Queues } from '../../dist/router/commands/queues.js'
import { range } from '../broker/support.js'
import { answer, Bench } from '../router/commands/bench.js'
import { FakeClock } from '../support/fake-clock.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { needRedis } from './support.js'

needRedis(t)

/** No route shows what a node has in memory. */
const insides = []
const { start } = Queues.prototype
Queues.prototype.start = function () {
  insides.push(this)
  return start.call(this)
}
const heldOnEach = async ({ id }) => nextTurn().then(() => insides.map((queues) => queues.held(id).length))

const redis = await startRedis(t, { args: ['--appendfsync', 'no'] })
const clock = new FakeClock()
const nodes = []
for (const _ of range(3)) {
  const settings = { redisUrl: redis.url, cluster: true, maxOpenCommands: 4, commandRate: 6 }
  nodes.push(await startTestServer(t, { clock, settings }))
  await clock.advance(1000)
}
const [a, b, c] = nodes
const [onA, onB, onC] = nodes.map((node) => new Bench(node))
t.beforeEach(() => clock.advance(2000))

t.test("only a device's own node holds its open commands, and any node lists and counts them", async (t) => {
  const device = await onA.add()
  const sent = [await onA.send(device, 'config'), await onC.send(device, 'config')]
  t.strictSame(await heldOnEach(device), [0, 0, 0])
  const client = await onB.listen(device)
  for (const command of sent) await onA.reaches(command, 'delivered')
  t.strictSame(await heldOnEach(device), [0, 2, 0])
  t.equal((await c.ok('GET', `/commands?deviceId=${device.id}&status=delivered`)).length, 2)
  t.match(await a.ok('GET', '/metrics'), /^signalbox_open_commands{status="delivered"} 2$/m)
  await client.end()
  await onB.shows(device, ({ online }) => !online)
  t.strictSame(await heldOnEach(device), [0, 0, 0])
})

t.test('a third node that is asked to wait for a command hears of its end', async (t) => {
  const device = await onA.add()
  const client = await onB.listen(device)
  const command = await onA.deliver(device, client, 'config')
  const waiting = c.ok('GET', `/commands/${command.commandId}?wait=60`)
  await onC.read(command)
  await answer(client, command, 'response', 'success')
  t.equal((await waiting).status, 'completed')
})

t.test('the limit on open commands counts those of all nodes, in a batch too', async (t) => {
  const device = await onA.add()
  for (const bench of [onA, onB, onC, onA]) await bench.send(device, 'config')
  t.equal((await b.request('POST', `/devices/${device.id}/commands/config`)).body.error.code, 'too_many_commands')
  const batch = await c.ok('POST', '/devices/batch/commands', { deviceIds: [device.id], type: 'config' })
  t.match(batch.results, [{ error: { code: 'too_many_commands' } }])
})

t.test('the command rate counts the requests to all nodes', async (t) => {
  const { token } = await a.ok('POST', '/users', { name: 'eager', role: 'operator' })
  const send = async (node, { id }) =>
    (await node.request('POST', `/devices/${id}/commands/config`, {}, { token })).status
  for (const node of [a, b]) {
    const device = await onA.add()
    for (const _ of range(3)) await send(node, device)
  }
  // This is answered once all nodes are in step.
  const third = await onC.add({ id: 'third' })
  t.equal(await send(c, third), 429)
  await clock.advance(1000)
  t.equal(await send(c, third), 202)
})

t.test("an offline device's commands are cancelled with their sender's rights, or with the device", async (t) => {
  const [kept, deleted] = [await onA.add(), await onA.add()]
  const { token } = await a.ok('POST', '/users', { name: 'temp', role: 'operator' })
  const theirs = await b.ok('POST', `/devices/${kept.id}/commands/config`, {}, { token })
  const orphan = await onB.send(deleted, 'config')
  await c.ok('DELETE', '/users/temp')
  await c.ok('DELETE', `/devices/${deleted.id}`)
  for (const command of [theirs, orphan]) await t.resolves(onA.reaches(command, 'cancelled'))
})

t.test('a node that takes over runs the schedules and deadlines without reading its caches again', async (t) => {
  const device = await onA.add()
  const client = await onC.listen(device)
  const command = { deviceId: device.id, type: 'config', payload: { step: 7 } }
  await a.ok('POST', '/schedules', { schedule: { time: onA.timeIn(5) }, command })
  const offline = await onA.add()
  const expiring = await onA.send(offline, 'config', { options: { expireAfter: 5 } })
  const { list } = Store.prototype
  const released = new Promise((resolve) => t.teardown(resolve))
  Store.prototype.list = async function (query) {
    if (!/^(due|node|command-open)\//.test(query.from)) await released
    return list.call(this, query)
  }
  await a.stop()
  await clock.advance(5000)
  t.equal((await client.take()).json.step, 7)
  t.equal((await onC.reaches(expiring, 'expired')).attempts, 0)
})
