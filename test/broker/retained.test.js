import t from 'tap'
import { eachStore } from '../support/server.js'
import { drain, leaveSession, range, resume, takeUntil, texts, together } from './support.js'

const RETAIN = { retain: true }

eachStore(t, 'retained messages', async (t, start) => {
  const server = await start()
  let publisher = await server.connect()

  /** All that a new subscription is sent. A live message marks the end, since it waits behind them. */
  async function retainedFor(filter, options) {
    const client = await server.watch([filter, 'marker'], options)
    await client.publish('marker', 'end')
    const messages = await takeUntil(client, 'end')
    await client.end()
    return messages
  }
  const topicsFor = async (filter) => (await retainedFor(filter)).map(({ topic }) => topic).sort()

  await t.test('a filter finds just the topics that it matches', async (t) => {
    const long = `long/${'é'.repeat(2000)}`
    const topics = ['a', 'a/', 'a/b', 'a/b/c', 'ab', 'a b/ü', '/a', '$own/a', `${long}/1`, `${long}/2`]
    await Promise.all(topics.map((topic) => publisher.publish(topic, 'x', RETAIN)))
    const expected = {
      '#': topics.filter((topic) => topic !== '$own/a'),
      a: ['a'],
      'a/#': ['a', 'a/', 'a/b', 'a/b/c'],
      'a/+': ['a/', 'a/b'],
      '+/a': ['/a'],
      '/#': ['/a'],
      'a b/+': ['a b/ü'],
      '$own/#': ['$own/a'],
      [`${long}/1`]: [`${long}/1`],
      [`${long}/+`]: [`${long}/1`, `${long}/2`],
    }
    for (const [filter, found] of Object.entries(expected)) t.strictSame(await topicsFor(filter), found.sort())
  })

  await t.test('the last one is kept across a restart, at any QoS, until an empty one clears it', async (t) => {
    const live = await server.watch('last/cleared')
    for (const qos of [0, 1, 2]) {
      await publisher.publish(`last/${qos}`, 'old', RETAIN)
      await publisher.publish(`last/${qos}`, 'new', { qos, retain: true })
      await publisher.publish(`last/${qos}`, 'not retained')
    }
    for (const text of ['x', '']) await publisher.publish('last/cleared', text, RETAIN)
    t.match(await live.takeMany(2), [{ retain: false }, { retain: false, payload: { length: 0 } }])
    await server.restart()
    publisher = await server.connect()
    for (const qos of [0, 1, 2]) {
      t.strictSame(
        (await retainedFor('last/+', { qos, clean: qos !== 2 })).map((got) => [got.text, got.qos, got.retain]),
        [0, 1, 2].map((published) => ['new', Math.min(published, qos), true]),
      )
    }
  })

  await t.test('each SUBSCRIBE gets them after its SUBACK, and a resumed session does not', async (t) => {
    await publisher.publish('repeat', 'x', RETAIN)
    const client = await resume(server, 'repeat')
    const seen = []
    for (const cmd of ['suback', 'publish']) client.on(cmd, () => seen.push(cmd))
    for (const _ of range(2)) await Promise.all([client.subscribe('repeat'), client.take()])
    t.strictSame(seen, ['suback', 'publish', 'suback', 'publish'])
    await client.end()
    await publisher.publish('repeat', 'queued', RETAIN)
    const back = await resume(server, 'repeat')
    await publisher.publish('repeat', 'end')
    t.strictSame(
      (await takeUntil(back, 'end')).map(({ text, retain }) => [text, retain]),
      [['queued', false]],
    )
  })

  await t.test('one that is sent in the same breath as the SUBSCRIBE is found', async (t) => {
    const client = await server.connect()
    together(client, () => {
      client.fire('breath', 'x', { qos: 0, retain: true })
      client.subscribe('breath')
    })
    t.match(await client.take(), { text: 'x', retain: true })
  })

  await t.test('a subscriber never sees an older value after a newer one', async (t) => {
    let next = 0
    let isStreaming = true
    const lanes = range(4).map(async () => {
      while (isStreaming) await publisher.publish('racing', `${next++}`, RETAIN)
    })
    for (const _round of range(15)) {
      const client = await server.watch('racing')
      const got = texts(await client.takeMany(10)).map(Number)
      t.strictSame(got, range(10, got[0]))
      await client.end()
    }
    isStreaming = false
    await Promise.all(lanes)
  })

  await t.test('a session that is cut off gets the rest of them when it resumes, each once', async (t) => {
    await Promise.all(range(1600).map((n) => publisher.publish(`many/${n}`, `${n}`, RETAIN)))
    const first = await server.watch('many/#', { clientId: 'cut', clean: false, autoAck: false })
    const { text, messageId } = await first.take()
    const second = await resume(server, 'cut')
    await publisher.publish('many/end', 'end')
    const got = await takeUntil(second, 'end')
    t.match(
      got.find((message) => message.text === text),
      { messageId, dup: true, retain: true },
    )
    t.strictSame(texts(got).sort(), range(1600).map(String).sort())
  })

  await t.test('a session that leaves straight after its SUBSCRIBE still gets them', async (t) => {
    await publisher.publish('hasty', 'x', RETAIN)
    const client = await resume(server, 'hasty', { autoAck: false })
    await together(client, () => Promise.all([client.subscribe('hasty'), client.end()]))
    const back = await resume(server, 'hasty')
    await publisher.publish('hasty', 'end')
    t.strictSame(texts(await takeUntil(back, 'end')), ['x'])
    await leaveSession(server, 'hasty', 'other')
    t.strictSame(await drain(await resume(server, 'hasty')), [])
  })
})
