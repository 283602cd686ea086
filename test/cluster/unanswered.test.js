import t from 'tap'
import { resume, texts, together } from '../broker/support.js'
import { recoveriesOf, untilHealthIs } from '../faults/outage.js'
import { until } from '../router/commands/bench.js'
import { allFrom, needRedis, startCuttable } from './support.js'

/* Commits that Redis has stored, or not, while their node has got no answer. */

needRedis(t)
const { a, b, network, clock, cut } = await startCuttable(t, ['a', 'b'])
const ONCE = { qos: 2 }

/** The answer to node a's commit with this text in it is lost, and `witness` on node b shows that it was stored. */
async function loseAnswerTo(text, witness, act) {
  network.cutAt(text, 'mute', 'a')
  const acting = act()
  await until(() => witness.received.length, Boolean)
  const outages = () => recoveriesOf(a)
  const before = outages()
  network.heal()
  await until(outages, (count) => count > before)
  await acting
}

const watchOnBoth = (filters) => Promise.all([a, b].map((node) => node.watch([...filters, 'end'], ONCE)))

t.afterEach(() => {
  for (const node of [a, b]) node.dropClients()
})

t.test('a QoS 2 message does not pass the QoS 1 message before it', async (t) => {
  const watchers = await watchOnBoth(['mixed'])
  const publisher = await resume(a, 'mixer')
  const send = (client, dup) =>
    ['first-one', 'second-one'].map((text, n) => client.publish('mixed', text, { qos: n + 1, messageId: n + 1, dup }))
  await loseAnswerTo('first-one', watchers[1], () =>
    Promise.allSettled(together(publisher, () => send(publisher, false))),
  )
  await Promise.all(send(await resume(a, 'mixer'), true))
  for (const watcher of watchers) t.same(texts(await allFrom([a], watcher)), ['first-one', 'second-one', 'first-one'])
})

t.test("a will and its client's event reach the subscribers of both nodes once", async (t) => {
  const topics = ['will', '$aws/events/presence/disconnected/dying']
  const watchers = await watchOnBoth(topics)
  const dying = await a.connect({ clientId: 'dying', will: { topic: 'will', payload: 'last-words', qos: 1 } })
  await loseAnswerTo('last-words', watchers[1], () => dying.drop())
  for (const watcher of watchers)
    t.same(
      (await allFrom([a], watcher)).map(({ topic }) => topic),
      topics,
    )
})

t.test("so does a schedule's message", async (t) => {
  const watchers = await watchOnBoth(['valve'])
  const schedule = { time: new Date(clock.now() + 5000).toISOString() }
  await b.ok('POST', '/schedules', { schedule, publish: { topic: 'valve', payload: 'close-it', qos: 1 } })
  await loseAnswerTo('close-it', watchers[1], () => clock.advance(5000))
  await clock.advance(1000)
  for (const watcher of watchers) t.same(texts(await allFrom([a], watcher)), ['close-it'])
})

t.test("a group's QoS 2 message that is handed over arrives once", async (t) => {
  const slow = { ...ONCE, protocolVersion: 5, autoAck: false, properties: { receiveMaximum: 1 } }
  const leaver = await a.watch('$share/g/job', slow)
  const publisher = await a.connect()
  for (const text of ['in-flight', 'waiting-one']) await publisher.publish('job', text, ONCE)
  const other = await b.watch(['$share/g/job', 'end'], ONCE)
  await loseAnswerTo('waiting-one', other, () => leaver.drop())
  t.same(texts(await allFrom([a], other)), ['waiting-one'])
})

t.test('a retained message that could not be queued does not come behind its replacement', async (t) => {
  const publisher = await b.connect()
  await publisher.publish('state/x', 'old-value', { retain: true })
  const client = await a.watch('end', { clientId: 'keeper', clean: false })
  await Promise.all([network.cutAt('old-value', 'hold', 'a'), client.subscribe('state/#')])
  await publisher.publish('state/x', 'new-value', { retain: true })
  cut('a', 'reset')
  await untilHealthIs(a, 503)
  network.heal()
  await untilHealthIs(a, 200)
  t.same(texts(await allFrom([b], client)), ['old-value', 'new-value'])
})
