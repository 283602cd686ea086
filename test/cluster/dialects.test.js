import t from 'tap'
import { range } from '../broker/support.js'
import { report, unread } from '../router/commands/bench.js'
import { deltasOf, inStep, needRedis, startPair } from './support.js'

/* The device is on node b, and the leader takes the requests and keeps the time. */

needRedis(t)
const { a, b, onA, onB } = await startPair(t)

async function statesFor(client) {
  await inStep(a, b)
  return (await unread(client)).map(({ state }) => state.metadata.state)
}

async function biotDevice() {
  const device = await onA.add({ dialect: 'biot' })
  return [device, await onB.listen(device, deltasOf(device, 'dose'))]
}

for (const [how, end] of Object.entries({
  cancelled: (command) => onA.cancel(command),
  'timed out': () => onA.pass(5),
})) {
  t.test(`a biot command that has ${how} is stopped before the next of its type starts`, async (t) => {
    const [device, client] = await biotDevice()
    const first = await onA.deliver(device, client, 'dose', { options: { timeout: 5 } })
    const second = await onA.send(device, 'dose')
    await inStep(a, b)
    await end(first)
    await onA.reaches(second, 'delivered')
    t.same(await statesFor(client), ['IDLE', 'ACTIVE'])
  })
}

t.test('a biot session is started once, and stopped before the command that waited for it starts', async (t) => {
  const [device, client] = await biotDevice()
  const watcher = await a.watch(deltasOf(device, 'dose').filter)
  const { sessionId } = await a.ok('POST', `/devices/${device.id}/sessions/dose`, {})
  await report(client, device, 'dose', { metadata: (await client.take()).json.state.metadata })
  const command = await onA.send(device, 'dose')
  await inStep(a, b)
  await a.ok('DELETE', `/sessions/${sessionId}`)
  await onA.reaches(command, 'delivered')
  t.same(await statesFor(client), ['SESSION_IDLE', 'ACTIVE'])
  t.same((await statesFor(watcher)).slice(0, 2), ['SESSION_ACTIVE', 'SESSION_IDLE'])
})

t.test('AWS jobs that fall due together keep minCommandIntervalMs', async (t) => {
  const counts = []
  for (const _ of range(15)) {
    const device = await onA.add({ dialect: 'aws', minCommandIntervalMs: 3_600_000 })
    const topic = `$aws/things/${device.id}/jobs/get`
    const client = await onB.listen(device, { filter: `${topic}/accepted` })
    for (const _ of range(3)) await onA.send(device, 'update', { options: { scheduledTime: onA.timeIn(5) } })
    await onA.pass(5)
    await inStep(a, b)
    await client.publish(topic, {})
    counts.push((await client.take()).json.queuedJobs.length)
  }
  t.same(counts, Array(15).fill(1))
})
