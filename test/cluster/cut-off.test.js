import { once } from 'node:events'
import { io } from 'socket.io-client'
import t from 'tap'
import { untilHealthIs } from '../faults/outage.js'
import { Bench, unreadIds } from '../router/commands/bench.js'
import { allFrom, inStep, needRedis, startCuttable } from './support.js'

/* Node b is cut from Redis until node a has given it up. */

needRedis(t)

async function start(t, nodeTimeoutSeconds = 2) {
  const { a, b, network, cut, clock } = await startCuttable(t, ['a', 'b'], () => ({
    settings: { nodeTimeoutSeconds },
  }))
  const former = await a.addUser('former', 'admin')
  const cutOff = async () => {
    cut('b', 'reset')
    await untilHealthIs(b, 503)
  }
  // This is answered once b has been given up.
  const deleteFormer = () => a.ok('DELETE', '/users/former')
  return { a, b, onA: new Bench(a), onB: new Bench(b), network, clock, former, cutOff, deleteFormer }
}

t.test('it serves no request, since it cannot know who has lost their rights, but for its metrics', async (t) => {
  const { b, onA, former, cutOff, deleteFormer } = await start(t)
  const socket = io(b.url, { auth: former, reconnection: false, transports: ['websocket'] })
  t.teardown(() => socket.close())
  await once(socket, 'connect')
  const tank = await onA.add()
  await cutOff().then(deleteFormer)
  t.equal((await b.request('GET', '/users', undefined, former)).status, 503)
  const reply = await socket.emitWithAck('command', { deviceId: tank.id, type: 'open' })
  t.equal(reply.error.code, 'store_unavailable')
  t.equal((await b.request('GET', '/metrics')).status, 200)
})

t.test('it does not deliver a waiting command, which has been cancelled meanwhile', async (t) => {
  const { onA, onB, cutOff } = await start(t)
  const valve = await onA.add()
  const client = await onB.listen(valve, { protocolVersion: 5, autoAck: false, properties: { receiveMaximum: 1 } })
  await onB.send(valve, 'first')
  const unacknowledged = await client.take()
  const waiting = await onB.reaches(await onB.send(valve, 'second'), 'sent')
  await cutOff()
  await onA.cancel(waiting)
  client.send({ cmd: 'puback', messageId: unacknowledged.messageId })
  t.same(await unreadIds(client), [])
})

t.test(
  'it acknowledges no telemetry, and back again it stores no old reading and honours no revoked token',
  async (t) => {
    const { a, b, onA, onB, network, former, cutOff, deleteFormer } = await start(t)
    const tank = await onA.add()
    const readings = `default/devices/${tank.id}/telemetry`
    const [tankOnB, gauge] = [await b.connect({ as: tank }), await b.connect({ as: tank })]
    await cutOff()
    tankOnB.fire(readings, { level: 90 }, { qos: 0 })
    gauge.fire(readings, { level: 91 })
    await Promise.all([tankOnB.end(), gauge.closed])
    t.same(gauge.packets, [])
    await deleteFormer()

    const tankOnA = await onA.listen(tank)
    await tankOnA.publish(readings, { level: 10 })
    await onA.send(tank, 'drain', { options: { condition: { field: 'level', operator: '>', value: 50 } } })
    network.heal()
    const statuses = new Set()
    const keepAsking = async (method, path, body) => {
      for (let status; status !== 401; statuses.add(status))
        status = (await b.request(method, path, body, former)).status
    }
    await Promise.all([
      keepAsking('POST', `/devices/${tank.id}/commands/open`, {}),
      keepAsking('POST', '/users', { name: 'accomplice', role: 'admin' }),
    ])
    t.same(
      [...statuses].filter((status) => status !== 503),
      [401],
    )
    await inStep(a, b)
    t.same([(await onB.view(tank)).state, await unreadIds(tankOnA)], [{ level: 10 }, []])
  },
)

t.test('back again, it stores the retained messages that it has held, but over no newer one', async (t) => {
  const { a, b, network, clock, cutOff } = await start(t, 60)
  const [onB, onA] = [await b.watch('door/#', { qos: 0 }), await a.connect()]
  await cutOff()
  for (const topic of ['door/front', 'door/back']) onB.fire(topic, 'open', { qos: 0, retain: true })
  await onB.take('door/back')
  await clock.advance(10)
  await onA.publish('door/front', 'closed', { retain: true })
  await clock.advance(10)
  network.heal()
  const stored = async () => {
    const reader = await a.watch(['door/#', 'end'])
    const found = await allFrom([a], reader)
    await reader.end()
    return found.map(({ topic, text }) => `${topic} ${text}`)
  }
  while (!(await stored()).includes('door/back open'));
  t.same(await stored(), ['door/back open', 'door/front closed'])
})

t.test('once given up, it drops the retained messages that it has held, since their age is unknown', async (t) => {
  const { a, b, network, cutOff, deleteFormer } = await start(t)
  const onB = await b.watch('door/#', { qos: 0 })
  await cutOff()
  onB.fire('door/back', 'open', { qos: 0, retain: true })
  await onB.take('door/back')
  await deleteFormer()
  network.heal()
  await b.log.seen(/has joined again/)
  await untilHealthIs(b, 200)
  for (const node of [b, a]) t.same(await allFrom([node], await node.watch(['door/#', 'end'])), [])
  await b.log.seen(/Dropped the retained QoS 0 messages/)
})

t.test("a message for its member of a group, taken just as it is given up, goes to the group's other", async (t) => {
  const { a, b, network, cutOff } = await start(t)
  await b.watch('$share/g/job')
  const [other, publisher] = [await a.watch('$share/g/job'), await a.connect()]
  const { id } = (await a.ok('GET', '/nodes')).find(({ isLeader }) => !isLeader)
  await Promise.all([network.cutAt(`node/${id}`, 'hold', 'a'), cutOff()])
  for (const text of ['one', 'two']) publisher.fire('job', text, { qos: 1 })
  publisher.send({ cmd: 'pingreq' })
  await once(publisher, 'pingresp')
  network.cut('reset', (from) => from === 'b')
  t.same([(await other.take()).text, (await other.take()).text].sort(), ['one', 'two'])
})
