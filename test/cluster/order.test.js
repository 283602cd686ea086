import t from 'tap'
import { dropsOf, lasting, ONE_AT_A_TIME, range, resume, takeUntil, texts } from '../broker/support.js'
import { until } from '../router/commands/bench.js'
import { needRedis, startCuttable } from './support.js'

needRedis(t)
const { a, b, c, network, cut } = await startCuttable(t, ['a', 'b', 'c'], (name) => ({
  settings: { maxNodeBacklogBytes: '64KiB' },
  aheadMs: name === 'a' ? 250 : 0,
}))
const ONCE = { qos: 2 }

/** Publishes ten messages that overflow node b's mailbox, and an eleventh once that works again. */
async function overflow(publisher, topic, first) {
  const before = await dropsOf(b, 'cluster_gap')
  cut('b', 'hold')
  for (const n of range(10, first)) await publisher.publish(topic, String(n).padEnd(30_000), ONCE)
  network.heal()
  await until(
    () => dropsOf(b, 'cluster_gap'),
    (gaps) => gaps > before,
  )
  await b.ok('GET', '/nodes')
  await publisher.publish(topic, String(first + 10), ONCE)
}

t.test("a persistent session gets all in order through a gap in its node's mailbox", async (t) => {
  const client = await b.watch('flood', { ...ONCE, clientId: 'flooded', clean: false })
  const publisher = await a.connect()
  cut('b', 'hold')
  for (const n of range(10)) await publisher.publish('flood', String(n).padEnd(30_000), ONCE)
  network.heal()
  await b.log.seen(/SIGNALBOX_MAX_NODE_BACKLOG_BYTES/)
  for (const n of range(20, 10)) await publisher.publish('flood', String(n), ONCE)
  t.same(texts(await client.takeMany(30)).map(Number), range(30))
})

t.test('and through a second gap, while it has not caught up with the first', async (t) => {
  const client = await b.watch('twice', { ...ONE_AT_A_TIME, ...ONCE, clientId: 'twice', clean: false })
  const publisher = await a.connect()
  for (const text of ['0', '1']) await publisher.publish('twice', text, ONCE)
  await overflow(publisher, 'twice', 2)
  await overflow(publisher, 'twice', 13)
  await publisher.publish('twice', 'end', ONCE)
  client.autoAck = true
  client.send({ cmd: 'pubrec', messageId: (await client.peek()).messageId })
  t.same(texts(await takeUntil(client, 'end')).map(Number), range(24))
})

t.test("a gap does not put a subscription's retained messages ahead of earlier live ones", async (t) => {
  await b.watch('elsewhere')
  const client = await b.watch('door', { ...ONE_AT_A_TIME, ...ONCE, clientId: 'door', clean: false })
  const publisher = await a.connect()
  for (const text of ['1', '2']) await publisher.publish('door', text, ONCE)
  await publisher.publish('state', '3', { ...ONCE, retain: true })
  await client.subscribe('state', 2)
  await overflow(publisher, 'elsewhere', 0)
  await publisher.publish('door', 'end', ONCE)
  client.autoAck = true
  client.send({ cmd: 'pubrec', messageId: (await client.peek()).messageId })
  t.same(texts(await takeUntil(client, 'end')), ['1', '2', '3'])
})

t.test("a publisher's messages keep their order in a queue when it leaves a node whose clock is ahead", async (t) => {
  const slow = await c.watch('moving', { ...ONE_AT_A_TIME, ...ONCE, clientId: 'slow', clean: false })
  const first = await resume(a, 'mover')
  for (const text of ['1', '2']) await first.publish('moving', text, ONCE)
  await first.end()
  await (await resume(b, 'mover')).publish('moving', '3', ONCE)
  await slow.drop()
  t.same(texts(await (await resume(c, 'slow', lasting(3600))).takeMany(3)), ['1', '2', '3'])
})
