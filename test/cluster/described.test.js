import t from 'tap'
import { Garden, VALVE } from '../router/described/support.js'
import { inStep, needRedis, startNode, startPair } from './support.js'

/* The gateway's connection is on one node, and the requests go to another. */

needRedis(t)
const { redis, clock, a, b } = await startPair(t)
const onA = new Garden(t, a)
onA.login = await onA.addLogin('garden')
const onB = new Garden(t, b, onA.login)

const describe = (id, more) => ({
  id,
  dialect: 'custom',
  controls: { valve: { type: 'switch', commandTopic: `${id}/cmd`, stateTopic: id, ...more } },
  availability: [{ topic: `${id}/lwt` }],
})

async function gatewayOn(garden, id) {
  const client = await garden.client([`${id}/cmd`], { will: { topic: `${id}/lwt`, payload: 'offline', retain: true } })
  await client.publish(`${id}/lwt`, 'online', { retain: true })
  return client
}

for (const [where, asked, carrying] of [
  ['follower', onA, onB],
  ['leader', onB, onA],
]) {
  t.test(`a set is sent once and confirmed, with the gateway on the ${where}`, async (t) => {
    const id = `on-${where}`
    await asked.server.addDevice(describe(id, { silentIfUnchanged: true }))
    const onlooker = await asked.client(['#'])
    const command = await asked.send(id, { valve: true })
    const gateway = await gatewayOn(carrying, id)
    t.equal((await gateway.take()).text, 'ON')
    await gateway.publish(id, 'ON')
    t.match(await asked.ended(command), { status: 'completed', attempts: 1, response: { confirmedBy: 'report' } })
    t.match(await asked.device(id), { online: true, state: { valve: true } })
    t.match(await asked.set(id, { valve: true }), { response: { confirmedBy: 'unchanged' } })
    await inStep(a, b)
    t.equal(gateway.received.length, 1)
    t.equal(onlooker.received.filter(({ topic }) => topic === `${id}/cmd`).length, 2)
    await gateway.drop()
    await asked.shows(id, ({ online }) => !online)
  })
}

t.test('with a listener on each node, each gets every command once and in order', async (t) => {
  // A control for each, since a newer command calls off one for the same control that has not left yet.
  const sent = Array.from({ length: 12 }, (_each, index) => `valve${index}`)
  const controlOf = (name) => [name, { type: 'switch', commandTopic: 'both/cmd', stateTopic: `both/${name}`, on: name }]
  await a.addDevice({ ...describe('both'), controls: Object.fromEntries(sent.map(controlOf)) })
  const clients = [await gatewayOn(onB, 'both'), await onA.client(['both/cmd'])]
  const commands = []
  for (const [index, name] of sent.entries()) commands.push(await [onA, onB][index % 2].send('both', { [name]: true }))
  for (const client of clients)
    t.same(
      (await client.takeMany(sent.length)).map(({ text }) => text),
      sent,
    )
  await inStep(a, b)
  t.same(
    clients.flatMap(({ received }) => received),
    [],
  )
  for (const { commandId } of commands) await a.ok('DELETE', `/commands/${commandId}`)
})

t.test('a retry, which the leader times, follows a gateway that has moved to a node that joined later', async (t) => {
  await a.addDevice({ id: 'barn', ...VALVE })
  const first = await onB.client(['barn/valve/cmd'])
  await first.publish('barn/lwt', 'up')
  const command = await onA.send('barn', { valve: true })
  await first.take()
  await onA.reaches(command, 'delivered')
  await first.end()
  const c = await startNode(t, redis, clock)
  const onC = new Garden(t, c, onA.login)
  t.equal((await onC.device('barn')).online, true)
  const second = await onC.client(['barn/valve/cmd'])
  await clock.advance(30_000)
  await second.take()
  await second.publish('barn/valve', { relay: { state: 'OPEN' } })
  t.match(await onB.ended(command), { status: 'completed', attempts: 2 })
})

t.test('what announces itself on one node is adopted once, on whichever, and updated on all', async (t) => {
  const { dialects } = (await a.ok('GET', '/me')).server
  if (!dialects.includes('zigbee2mqtt')) return t.skip('that platform has been deleted')
  const { GatewaySimulator } = await import('../../dist/platforms/zigbee2mqtt/simulator.js')
  const gateway = await onB.simulate(GatewaySimulator, 'zigbee2mqtt')
  const adoptions = await Promise.all([onA.adopt(), onB.adopt()])
  t.equal(adoptions[0].created + adoptions[1].created, 3)
  await onA.shows('bed-3-valve', ({ online, state }) => online && state.state === false)
  gateway.devices[0].name = 'Bed 4/tap'
  gateway.announce()
  await gateway.flush()
  t.equal((await onA.set('bed-3-valve', { state: true })).status, 'completed')
  t.equal((await onA.device('bed-3-valve')).topic, 'zigbee2mqtt/Bed 4/tap')
})
