import t from 'tap'
import { ONE_AT_A_TIME, resume, takeUntil, texts } from '../broker/support.js'
import { redisClient } from '../cluster/sentinel.js'
import { allFrom, needRedis, startCuttable } from '../cluster/support.js'
import { until } from '../router/commands/bench.js'
import { recoveriesOf, untilHealthIs } from './outage.js'

/* A lone server gets no answer from Redis to a commit. */

needRedis(t)
const { server, redis, network, clock, cut } = await startCuttable(t, ['server'], () => ({
  settings: { cluster: false },
}))
const admin = redisClient(t, redis.port)
const ONCE = { qos: 2 }

/** `manner` is `mute` for a commit that is stored, and `reset` for one that is not. */
async function loseAnswerTo(text, manner, act) {
  const outcome = () => admin.get('signalbox:writer')
  const recoveries = () => recoveriesOf(server)
  const before = { outcome: await outcome(), recoveries: recoveries() }
  const isCut = network.cutAt(text, manner, 'server')
  const acting = act()
  await isCut
  if (manner === 'mute') await until(outcome, (now) => now !== before.outcome)
  cut('server', 'reset')
  await untilHealthIs(server, 503)
  network.heal()
  await until(recoveries, (count) => count > before.recoveries)
  await acting
}

for (const [manner, fate] of Object.entries({ mute: 'stored', reset: 'not stored' })) {
  t.test(`a QoS 2 message that was ${fate} reaches clean and persistent sessions once`, async (t) => {
    const filters = [manner, 'end']
    const watchers = [await server.watch(filters, ONCE), await server.watch(filters, { ...ONCE, clean: false })]
    const publisher = await resume(server, manner)
    await loseAnswerTo('only-once', manner, () => publisher.fire(manner, 'only-once', { ...ONCE, messageId: 9 }))
    await (await resume(server, manner)).publish(manner, 'only-once', { ...ONCE, messageId: 9, dup: true })
    for (const watcher of watchers) t.same(texts(await allFrom([server], watcher)), ['only-once'])
    server.dropClients()
  })

  t.test(`a schedule's message that was ${fate} reaches a clean session once`, async (t) => {
    const topic = `valve/${manner}`
    const watcher = await server.watch([topic, 'end'])
    const schedule = { time: new Date(clock.now() + 5000).toISOString() }
    await server.ok('POST', '/schedules', { schedule, publish: { topic, payload: 'close-it', qos: 1 } })
    await loseAnswerTo('close-it', manner, () => clock.advance(5000))
    await clock.advance(1000)
    t.same(texts(await allFrom([server], watcher)), ['close-it'])
  })
}

t.test('a message that was stored does not pass an earlier one that waits for a slow subscriber', async (t) => {
  const client = await server.watch('slow', { ...ONCE, ...ONE_AT_A_TIME, clean: false })
  const send = async (text, options) => (await resume(server, 'sender')).publish('slow', text, { ...ONCE, ...options })
  for (const text of ['0', '1']) await send(text)
  // Each outage leaves a reading of the queue in the client's line.
  await loseAnswerTo('never-stored', 'reset', () => send('never-stored').catch(() => {}))
  await send('2')
  await loseAnswerTo('3-unanswered', 'mute', () => send('3-unanswered', { messageId: 77 }).catch(() => {}))
  await send('3-unanswered', { messageId: 77, dup: true })
  await send('end')
  client.autoAck = true
  client.send({ cmd: 'pubrec', messageId: (await client.peek()).messageId })
  t.same(texts(await takeUntil(client, 'end')), ['0', '1', '2', '3-unanswered'])
})
