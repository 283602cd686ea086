import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { ADMIN, eachStore } from '../support/server.js'
import { drain, leaveSession, range, resume, texts } from './support.js'

eachStore(t, 'sessions', async (t, start) => {
  const server = await start()
  const publish = async (...args) => (await server.connect()).publish(...args)
  const isPresent = async (clientId, options) => {
    const client = await resume(server, clientId, options)
    await client.end()
    return client.connack.sessionPresent
  }

  await t.test('CONNACK tells whether a session was there, even one with no subscriptions', async (t) => {
    const answers = []
    for (const clean of [false, false, true, false]) answers.push(await isPresent('bare', { clean }))
    t.strictSame(answers, [false, true, false, false])
    t.notOk(await isPresent('bare', { protocolVersion: 3 }), 'MQTT 3.1 has no such flag')
  })

  await t.test('a restart keeps what was subscribed, unsubscribed, queued and ended', async (t) => {
    // Publishers on different nodes have no order among them.
    server.useOneNode(t)
    const client = await server.watch(['kept/a', 'kept/b', 'kept/c'], { clientId: 'kept', clean: false, qos: 2 })
    await client.subscribe('kept/b', 1)
    await client.unsubscribe('kept/c')
    await client.end()
    await leaveSession(server, 'ended', 'kept/#')
    await publish('kept/a', 'before')
    await publish('kept/a', 'QoS 0 is not queued', { qos: 0 })
    await isPresent('ended', { clean: true })
    await server.restart()
    for (const name of ['c', 'b', 'a']) await publish(`kept/${name}`, name, { qos: 2 })
    const back = await resume(server, 'kept')
    t.ok(back.connack.sessionPresent)
    t.strictSame(
      (await back.takeMany(3)).map(({ text, qos, dup }) => [text, qos, dup]),
      [
        ['before', 1, false],
        ['b', 1, false],
        ['a', 2, false],
      ],
    )
    const fresh = await resume(server, 'ended')
    t.strictSame([fresh.connack.sessionPresent, await drain(fresh)], [false, []])
  })

  await t.test('unacknowledged messages come again in order, with DUP and their ids', async (t) => {
    const first = await server.watch('again', { clientId: 'again', clean: false, autoAck: false })
    for (const n of range(3)) await publish('again', `${n}`)
    const sent = await first.takeMany(3)
    first.send({ cmd: 'puback', messageId: sent[1].messageId })
    await first.end()
    await publish('again', 'new')
    const repeats = [sent[0], sent[2]].map(({ text, messageId }) => ({ text, messageId, dup: true }))
    const second = await resume(server, 'again', { autoAck: false })
    const resent = await second.takeMany(3)
    t.match(resent, [...repeats, { text: 'new', dup: false }])
    await server.restart()
    const third = await resume(server, 'again')
    t.match(await third.takeMany(3), [...repeats, { text: 'new', messageId: resent[2].messageId, dup: true }])
  })

  await t.test('a queued message has the lower of its own QoS and that of its wildcard subscription', async (t) => {
    await leaveSession(server, 'lower', 'lower/+')
    await publish('lower/a', 'x', { qos: 2 })
    t.equal((await (await resume(server, 'lower')).take()).qos, 1)
  })

  await t.test('of many connections with one client id at once, one stays, and it has the session', async (t) => {
    // Of two logins that meet on different nodes, one is refused, and so has no events.
    server.useOneNode(t)
    await leaveSession(server, 'rival', 'rival')
    await publish('rival', 'queued')
    const events = await server.watch('$aws/events/presence/+/rival')
    const rivals = await Promise.allSettled(range(10).map(() => resume(server, 'rival', { autoAck: false })))
    const types = (await events.takeMany(19)).map(({ json }) => json.disconnectReason ?? json.eventType)
    t.strictSame(
      types,
      range(19).map((n) => (n % 2 ? 'DUPLICATE_CLIENTID' : 'connected')),
    )
    await publish('rival', 'live')
    const outcomes = await Promise.allSettled(rivals.map(({ value }) => value?.takeMany(2)))
    t.strictSame(
      outcomes.filter(({ value }) => value).map(({ value }) => texts(value)),
      [['queued', 'live']],
    )
  })

  await t.test('a takeover passes on no subscription unless both connections are persistent', async (t) => {
    for (const [wasClean, clean] of [
      [true, true],
      [true, false],
      [false, true],
    ]) {
      const clientId = `heir-${wasClean}-${clean}`
      const old = await server.watch('heir', { clientId, clean: wasClean })
      const heir = await server.connect({ clientId, clean })
      await old.closed
      await publish('heir', 'x')
      t.strictSame([heir.connack.sessionPresent, await drain(heir)], [false, []])
    }
  })

  await t.test('a SUBSCRIBE that a takeover cuts off leaves nothing behind in the store', async (t) => {
    const filters = range(3).map((n) => `cut/${n}`)
    for (const topic of filters) {
      const client = await server.watch(topic, { clientId: topic, clean: false })
      const rival = server.open()
      await client.sync()
      const login = rival.logIn({ clientId: topic, clean: false, username: ADMIN.name, password: ADMIN.token })
      client.subscribe(topic, 0).catch(() => {})
      await login
      await rival.subscribe(topic, 1)
      await rival.end()
    }
    await server.restart()
    for (const topic of filters) {
      const client = await resume(server, topic)
      await publish(topic, 'x')
      t.equal((await client.take()).qos, 1)
    }
  })

  await t.test('a session ends after 30 days without its client, counted across restarts', async (t) => {
    for (const clientId of ['idle', 'visited']) await leaveSession(server, clientId, 'expiry')
    await server.clock.advance(29 * DAY)
    t.ok(await isPresent('visited'))
    await publish('expiry', 'x')
    await server.restart({ downFor: DAY })
    t.ok(server.log.lines.some(({ reason }) => reason === 'session_expired'))
    const idle = await resume(server, 'idle')
    t.strictSame([idle.connack.sessionPresent, await drain(idle)], [false, []])
    const visited = await resume(server, 'visited')
    t.equal((await visited.take()).text, 'x')
    await server.clock.advance(100 * DAY)
    await publish('expiry', 'still here')
    t.equal((await visited.take()).text, 'still here', 'never while it is connected')
  })

  await t.test('a changed expiry holds for the sessions that are already idle', async (t) => {
    await leaveSession(server, 'shortened', 'x')
    await server.restart({ downFor: 3 * DAY, settings: { sessionExpiryDays: 2 } })
    t.notOk(await isPresent('shortened'))
    await server.restart({ downFor: 3 * DAY, settings: { sessionExpiryDays: 30 } })
    t.ok(await isPresent('shortened'))
  })
})
