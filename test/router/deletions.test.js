import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { HOUR, SECOND } from '../../dist/common/clock.js'
import { Queues } from '../../dist/router/commands/queues.js'
import { entriesOf, restoreInto, withBackend } from '../backup/support.js'
import { startPair } from '../cluster/support.js'
import { startPeers } from '../support/data-set-2.js'
import { scratchFolder } from '../support/folders.js'
import { redisMissing } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { Bench, until } from './commands/bench.js'
import { ALARM, HOT } from './reactions-support.js'

const FIXTURES = fileURLToPath(new URL('../fixtures/format-2/', import.meta.url))
const telemetryOf = (id) => `default/devices/${id}/telemetry`

/** Stops the server. What was done, such as commands and the audit log, stays until its time is up. */
async function keysNaming(server, id) {
  await server.stop()
  const entries = await withBackend(server.settings, (backend) => entriesOf(backend.snapshot()))
  return entries.map(({ key }) => key).filter((key) => key.includes(id) && !/^(audit|command|due|client-)/.test(key))
}

const kindsOf = (keys) => keys.map((key) => key.split('/')[0])

eachStore(t, 'nothing stays under the id of a deleted device', async (t, start) => {
  const server = await start()
  const bench = new Bench(server)
  await server.ok('POST', '/reactions', { name: 'Hot', when: { topic: telemetryOf('+'), condition: HOT }, ...ALARM })
  for (const id of ['doomed', 'spared']) {
    const [device, client] = await bench.online({ id, minCommandIntervalMs: 60_000 })
    await bench.send(device, 'ping')
    await client.take()
    await client.publish(telemetryOf(id), { temperature: 80 })
    await client.publish('forbidden', '')
    await client.end()
  }
  await server.ok('DELETE', '/devices/doomed')
  await server.clock.advance(SECOND)
  t.same(await keysNaming(server, 'doomed'), [])
  const kept = kindsOf(await keysNaming(server, 'spared'))
  for (const kind of ['last-sent', 'last-seen', 'problems', 'reaction-memory', 'telemetry'])
    t.ok(kept.includes(kind), kind)
})

t.test("a new device's first crossing fires, and a shared topic's crossing outlasts its publisher", async (t) => {
  const server = await startTestServer(t)
  const alarms = await server.watch('alarm/#')
  for (const [name, topic] of Object.entries({ own: 'plant/+/heat', shared: 'hall' })) {
    const publish = { topic: `alarm/${name}`, payload: 'hot' }
    await server.ok('POST', '/reactions', { name, when: { topic, condition: HOT }, cooldown: 600, publish })
  }
  for (let life = 0; life < 2; life++) {
    const oven = await server.connect({ as: await server.addDevice({ id: 'oven', topics: { publish: ['#'] } }) })
    for (const topic of ['plant/oven/heat', 'hall']) await oven.publish(topic, { temperature: 80 })
    await server.ok('DELETE', '/devices/oven')
  }
  await alarms.sync()
  t.same(
    alarms.received.map(({ topic }) => topic),
    ['alarm/own', 'alarm/shared', 'alarm/own'],
  )
})

t.test('what format 2 kept of a deleted device and user goes, and nothing else', async (t) => {
  const facts = JSON.parse(readFileSync(`${FIXTURES}embedded.json`))
  const settings = { dataDir: scratchFolder() }
  await restoreInto(settings, `${FIXTURES}embedded.backup`, { resume: true })
  await startPeers(t, facts)
  const server = await startTestServer(t, { settings, now: facts.now })
  await server.clock.advance(HOUR)
  const { token } = await server.addUser('bob', 'apprentice')
  await server.ok('PATCH', '/workspace/roles/apprentice/permissions', {
    commands: { reset: { allowed: true, devices: ['kept'] } },
  })
  t.equal((await server.request('GET', `/batches/${facts.batchOfDeletedUser}`, undefined, { token })).status, 403)
  t.same(await keysNaming(server, 'gone'), [])
  const kept = kindsOf(await keysNaming(server, 'kept'))
  t.ok(kept.includes('last-sent') && kept.includes('reaction-memory'))
})

t.test("a new user with a deleted one's name has none of that one's batches or commands", async (t) => {
  const server = await startTestServer(t)
  const bench = new Bench(server)
  const [device, client] = await bench.online()
  const rule = { allowed: true, devices: [device.id] }
  await server.ok('PATCH', '/workspace/roles/crew/permissions', { commands: { open: rule } })
  const first = await server.addUser('ann', 'crew')
  const order = { deviceIds: [device.id], type: 'open', payload: {} }
  const { batchId, results } = await server.ok('POST', '/devices/batch/commands', order, first)
  const [{ commandId }] = results
  await client.take()
  await client.publish(`default/devices/${device.id}/commands/ack`, { commandId, status: 'received' })
  t.notOk('senderUid' in (await server.ok('GET', `/batches/${batchId}`, undefined, first)))

  await server.ok('DELETE', '/users/ann')
  await server.ok('PATCH', '/workspace/roles/crew/permissions', {
    commands: { open: { ...rule, requireApproval: true } },
  })
  const second = await server.addUser('ann', 'crew')
  t.same(await server.ok('GET', '/batches', undefined, second), [])
  for (const [method, path] of [
    ['GET', `/batches/${batchId}`],
    ['GET', `/commands?batchId=${batchId}`],
    ['DELETE', `/batches/${batchId}`],
    ['DELETE', `/commands/${commandId}`],
  ])
    t.equal((await server.request(method, path, undefined, second)).status, 403, `${method} ${path}`)
})

async function dropsQueues(t, here, there = here) {
  const { of, held } = Queues.prototype
  t.teardown(() => Object.assign(Queues.prototype, { of, held }))
  const made = []
  let walks = 0
  Queues.prototype.of = function (id) {
    made.push([this, id, of.call(this, id)])
    return made.at(-1)[2]
  }
  Queues.prototype.held = function (id) {
    if (id === undefined) walks++
    return held.call(this, id)
  }
  const [device, client] = await new Bench(there).online()
  const { commandId } = await new Bench(here).send(device, 'ping')
  await client.take()
  await here.ok('DELETE', `/devices/${device.id}`)
  await until(
    () => here.ok('GET', `/commands/${commandId}`),
    ({ status }) => status === 'cancelled',
  )
  await until(
    () => made.filter(([queues, id, queue]) => of.call(queues, id) === queue).length,
    (count) => count === 0,
  )
  t.ok(made.length > 0, 'its queues have left memory')
  t.equal(walks, 0, 'no other queue was looked at')
}

t.test("a deleted device's queue goes", async (t) => dropsQueues(t, await startTestServer(t)))
t.test('it goes from each node', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  await dropsQueues(t, a, b)
})

eachStore(t, 'shadows stay unless they are asked to go, and the reply says which', async (t, start) => {
  const server = await start()
  const report = (thing, query = '') =>
    server.ok('POST', `/things/${thing}/shadow${query}`, { state: { reported: { on: true } } })
  await server.addDevice('lamp')
  await Promise.all([report('lamp'), report('lamp2'), report('lamp2', '?name=a')])
  await Promise.all(Array.from({ length: 40 }, (_, index) => report('lamp', `?name=part-${index}`)))
  t.hasStrict(await server.ok('DELETE', '/devices/lamp'), { id: 'lamp', shadows: { deleted: 0, kept: 41 } })
  t.same((await server.addDevice('lamp')).state, { on: true })
  t.same((await server.ok('DELETE', '/devices/lamp?shadows=true')).shadows, { deleted: 41, kept: 0 })
  t.equal((await server.request('DELETE', '/devices/lamp?shadows=true')).status, 404)
  t.same((await server.addDevice('lamp')).state, {})
  t.match(await server.ok('GET', '/audit?action=shadow.delete'), [{ target: 'lamp', details: { deleted: 41 } }])
  for (const query of ['', '?name=a'])
    t.equal((await server.request('GET', `/things/lamp2/shadow${query}`)).status, 200)
})
