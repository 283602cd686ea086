import t from 'tap'
import { untilHealthIs } from '../faults/outage.js'
import { Bench, unreadIds, until } from '../router/commands/bench.js'
import { deltasOf, inStep, needRedis, startCuttable } from './support.js'

/* Cancellations and stops that meet a fault between the nodes. */

needRedis(t)
const { a, b, network } = await startCuttable(t, ['a', 'b'])
const [onA, onB] = [new Bench(a), new Bench(b)]
const nextState = async (client) => (await client.take()).json.state.metadata.state

t.afterEach(async () => {
  network.heal()
  await until(
    () => a.request('POST', '/users', { name: `user-${performance.now()}`, role: 'operator' }),
    ({ status }) => status === 201,
  )
})

/** Node a's commit with this text in it is stored, and its answer lost. */
async function deleteUnanswered(path, text, status) {
  network.cutAt(text, 'mute', 'a')
  const reply = a.request('DELETE', path)
  await until(
    () => b.ok('GET', path),
    (now) => now.status === status,
  )
  network.heal()
  return (await reply).status
}

for (const [name, on] of Object.entries({ 'the same node': onA, 'the other node': onB })) {
  t.test(`the unanswered stop of a biot session reaches its device on ${name}`, async (t) => {
    const device = await onA.add({ dialect: 'biot' })
    const client = await on.listen(device, deltasOf(device, 'pulse'))
    const { sessionId } = await a.ok('POST', `/devices/${device.id}/sessions/pulse`, {})
    t.equal(await nextState(client), 'SESSION_ACTIVE')
    await inStep(a, b)
    t.equal(await deleteUnanswered(`/sessions/${sessionId}`, 'SESSION_IDLE', 'stopping'), 503)
    t.equal(await nextState(client), 'SESSION_IDLE')
  })

  t.test(`so does the cancellation of a running biot command on ${name}`, async (t) => {
    const device = await onA.add({ dialect: 'biot' })
    const client = await on.listen(device, deltasOf(device, 'pulse'))
    const { commandId } = await on.deliver(device, client, 'pulse')
    await inStep(a, b)
    t.equal(await deleteUnanswered(`/commands/${commandId}`, 'Cancelled by', 'cancelled'), 503)
    t.equal(await nextState(client), 'IDLE')
  })
}

t.test('the cancellation of an AWS job is not answered while another node is about to hand it out', async (t) => {
  const device = await onA.add({ dialect: 'aws' })
  const client = await onB.listen(device, { filter: `$aws/things/${device.id}/jobs/notify-next` })
  await inStep(a, b)
  const isLate = network.cutAt('"offer":{', 'late', 'b')
  const command = await onA.send(device, 'open')
  await isLate
  let isHealed = false
  const cancelling = onA.cancel(command).then(() => isHealed)
  await onA.reaches(command, 'cancelled')
  await a.ok('GET', '/commands')
  isHealed = true
  network.heal()
  t.ok(await cancelling)
  await client.end()
})

t.test(
  'a command that waits in line is not delivered if the node that cancels it loses Redis straight after',
  async (t) => {
    const device = await onA.add()
    const client = await onB.listen(device, { protocolVersion: 5, autoAck: false, properties: { receiveMaximum: 1 } })
    await onB.send(device, 'first')
    const { messageId } = await client.take()
    const command = await onB.send(device, 'second')
    await onB.reaches(command, 'sent')
    await inStep(a, b)
    // The barrier behind the cancellation.
    network.cutAt('\x04ping', 'reset', 'a')
    t.equal((await a.request('DELETE', `/commands/${command.commandId}`)).status, 503)
    await untilHealthIs(a, 503)
    await b.ok('GET', '/nodes')
    client.send({ cmd: 'puback', messageId })
    t.same(await unreadIds(client), [])
  },
)
