import fc from 'fast-check'
import t from 'tap'
import { eachStore } from '../support/server.js'
import { drain, leaveSession, range, resume, takeUntil, texts, together } from './support.js'

const numbers = (messages) => texts(messages).map(Number)
const mixOf = (count, seed) =>
  fc.sample(fc.record({ qos: fc.constantFrom(0, 1, 2), retain: fc.boolean() }), { numRuns: count, seed })

eachStore(t, 'order', async (t, start) => {
  const server = await start()

  await t.test("each publisher's messages arrive whole and in order at any mix of QoS and retain", async (t) => {
    const subscribers = []
    for (const clean of [true, false]) {
      for (const qos of [0, 1, 2]) subscribers.push({ qos, client: await server.watch('mix/#', { qos, clean }) })
    }
    const mixes = [mixOf(200, 1), mixOf(200, 2)]
    await Promise.all(
      mixes.map(async (mix, who) => {
        const publisher = await server.connect()
        await Promise.all(mix.map((options, n) => publisher.publish(`mix/${who}/${n % 3}`, `${n}`, options)))
      }),
    )
    for (const { qos, client } of subscribers) {
      for (const [who, mix] of mixes.entries()) {
        t.strictSame(
          (await client.takeMany(mix.length, `mix/${who}/+`)).map((got) => [got.text, got.qos, got.retain]),
          mix.map((sent, n) => [`${n}`, Math.min(sent.qos, qos), false]),
        )
      }
      t.strictSame(await drain(client), [])
    }
  })

  await t.test('plain messages do not overtake retained ones when no session needs storing', async (t) => {
    const [subscriber, publisher] = [await server.watch('burst'), await server.connect()]
    together(publisher, () => {
      for (const n of range(100)) publisher.fire('burst', `${n}`, { qos: n % 3 ? 1 : 0, retain: n % 2 === 0 })
    })
    t.strictSame(numbers(await subscriber.takeMany(100)), range(100))
  })

  await t.test('requests to the router keep their place among plain messages', async (t) => {
    const subscriber = await server.watch(['among', '$aws/things/among/shadow/get'], { qos: 2 })
    const publisher = await resume(server, 'among-publisher')
    together(publisher, () => {
      for (const [n, { qos }] of mixOf(60, 3).entries()) {
        publisher.fire(n % 2 ? 'among' : '$aws/things/among/shadow/get', `${n}`, { qos })
      }
    })
    t.strictSame(numbers(await subscriber.takeMany(60)), range(60))
  })

  await t.test('acknowledgments come in the order of their messages, stored or not', async (t) => {
    const publisher = await server.connect()
    const ids = together(publisher, () => range(50).map((n) => publisher.fire('acks', 'x', { retain: n % 5 === 0 })))
    await publisher.sync()
    t.strictSame(
      publisher.packets.map(({ messageId }) => messageId),
      ids,
    )
  })

  await t.test('a backlog of 2,500 arrives whole after a restart, before live messages', async (t) => {
    await leaveSession(server, 'sleeper', 'backlog')
    const before = await server.connect()
    await Promise.all(range(2500).map((n) => before.publish('backlog', `${n}`)))
    await server.restart()
    const publisher = await server.connect()
    const sleeper = await resume(server, 'sleeper')
    for (const n of range(20, 2500)) publisher.fire('backlog', `${n}`, { qos: n % 2 })
    t.strictSame(numbers(await sleeper.takeMany(2520)), range(2520))
    await sleeper.end()
    t.strictSame(await drain(await resume(server, 'sleeper')), [], 'and only once')
  })

  await t.test('a session that resumes under live traffic of mixed QoS gets it in order', async (t) => {
    await leaveSession(server, 'returner', 'stream')
    const publisher = await server.connect()
    let next = 0
    for (const _round of range(8)) {
      const first = next
      let isStreaming = true
      const lanes = range(4).map(async () => {
        while (isStreaming) {
          publisher.fire('stream', `${next++}`, { qos: 0 })
          await publisher.publish('stream', `${next++}`)
        }
      })
      const returner = await resume(server, 'returner')
      await returner.sync()
      isStreaming = false
      await Promise.all(lanes)
      await publisher.publish('stream', 'end')
      const got = numbers(await takeUntil(returner, 'end'))
      // Even numbers are QoS 0, which a session misses while it is away.
      t.strictSame(
        got,
        range(next - first, first).filter((n) => n % 2 === 1 || got.includes(n)),
      )
      await returner.end()
    }
  })

  await t.test('what a client sent just before it hung up is still delivered', async (t) => {
    const [subscriber, publisher] = [await server.watch('last'), await server.connect()]
    for (const n of range(1500)) publisher.fire('last', `${n}`, { qos: 0, retain: true })
    publisher.socket.end()
    t.strictSame(numbers(await subscriber.takeMany(1500)), range(1500))
  })
})
