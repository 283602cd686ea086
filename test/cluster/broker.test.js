import t from 'tap'
import { leaveSession, range, resume, texts } from '../broker/support.js'
import { allFrom, needRedis, PRESENCE, startPair } from './support.js'

needRedis(t)
const { a, b, onA, onB } = await startPair(t)
const nodes = [a, b]

const numbers = (messages) => texts(messages).map(Number)

/** Publishes 0, 1, 2… until the returned function is called, which resolves with their count. */
function stream(publisher, topic, options) {
  let count = 0
  let isOn = true
  const done = (async () => {
    while (isOn) await Promise.all(range(5).map(() => publisher.publish(topic, String(count++), options)))
  })()
  return () => {
    isOn = false
    return done.then(() => count)
  }
}

for (const qos of [0, 1, 2]) {
  t.test(`QoS ${qos} messages reach both nodes' clients once and in order`, async (t) => {
    const topic = `plain/${qos}`
    const watchers = [await a.watch([topic, 'end'], { qos }), await b.watch([topic, 'end'], { qos })]
    const publisher = await a.connect()
    await Promise.all(range(1200).map((n) => publisher.publish(topic, String(n), { qos, retain: n % 100 === 0 })))
    await publisher.sync()
    t.same(numbers(await allFrom(nodes, watchers[1])), range(1200))
    t.same(numbers(await watchers[0].takeMany(1200, topic)), range(1200))
  })
}

t.test('a session gets what each node queued for it, in order, and only once', async (t) => {
  await leaveSession(a, 'away', ['kept', 'end'])
  for (const n of range(6)) {
    const publisher = await nodes[n % 2].connect()
    await publisher.publish('kept', String(n))
  }
  const back = await resume(b, 'away')
  t.ok(back.connack.sessionPresent)
  t.same(numbers(await allFrom(nodes, back)), range(6))
  await back.end()
  const again = await resume(a, 'away')
  t.same(await allFrom(nodes, again), [])
  await again.end()
  await (await b.connect({ clientId: 'away' })).end()
  t.notOk((await resume(a, 'away')).connack.sessionPresent, 'a clean login on one node ends it on both')
})

t.test('a QoS 2 session that hops between nodes in mid-stream gets each message once, in order', async (t) => {
  await leaveSession(a, 'hopper', ['hops', 'end'], { qos: 2 })
  const stop = stream(await a.connect(), 'hops', { qos: 2 })
  const got = []
  const unreleased = new Set()
  let client
  for (const hop of range(10)) {
    const earlier = client
    client = nodes[hop % 2].open()
    client.on('publish', ({ topic, text, messageId }) => {
      if (topic !== 'hops') return
      if (!unreleased.has(messageId)) got.push(Number(text))
      unreleased.add(messageId)
    })
    client.on('pubrel', ({ messageId }) => unreleased.delete(messageId))
    await earlier?.drop()
    await client.logIn({ clientId: 'hopper', clean: false, username: 'admin', password: a.settings.adminToken })
    await client.takeMany(20)
  }
  const count = await stop()
  await allFrom(nodes, client)
  t.same(got, range(count))
})

t.test('a QoS 2 message that is sent again to the other node counts once', async (t) => {
  const watcher = await a.watch(['twice', 'end'])
  const first = await resume(a, 'sender', { autoAck: false })
  await first.next('pubrec', first.fire('twice', 'x', { qos: 2, messageId: 7 }))
  await (await resume(b, 'sender')).publish('twice', 'x', { qos: 2, messageId: 7, dup: true })
  t.same(texts(await allFrom(nodes, watcher)), ['x'])
})

t.test('subscribing and unsubscribing in mid-stream leaves nothing behind to come late', async (t) => {
  const client = await resume(b, 'fickle')
  await client.subscribe('end')
  const stop = stream(await a.connect(), 'busy')
  for (const _ of range(10)) {
    await client.subscribe('busy')
    await client.take('busy')
    await client.unsubscribe('busy')
  }
  await stop()
  await allFrom(nodes, client)
  await client.end()
  t.same(texts(await allFrom(nodes, await resume(b, 'fickle'))), [])
})

t.test('a subscriber in mid-stream gets the retained message and then each later one', async (t) => {
  const stop = stream(await a.connect(), 'level', { retain: true })
  const watchers = []
  for (const n of range(8)) watchers.push(await b.watch('level', { clientId: `level-${n}`, clean: n % 2 === 0 }))
  const last = (await stop()) - 1
  for (const watcher of watchers) {
    const got = []
    while (got.at(-1) !== last) got.push(Number((await watcher.take()).text))
    t.same(got, range(got.length, got[0]))
  }
  await (await b.connect()).publish('level', '', { retain: true })
  t.same(await allFrom(nodes, await a.watch(['level', 'end'])), [])
})

t.test('a takeover from the other node is announced in order, with the will', async (t) => {
  const device = await onA.add()
  const will = { topic: `default/devices/${device.id}/telemetry`, payload: 'gone', qos: 1 }
  const watchers = await Promise.all(nodes.map((node) => node.watch([`${PRESENCE}/${device.id}`, will.topic])))
  const first = await a.connect({ as: device, clientId: device.id, will })
  t.equal((await onB.view(device)).online, true)
  const second = await b.connect({ as: device, clientId: device.id })
  await first.closed
  t.equal((await onA.view(device)).online, true)
  await second.end()
  for (const watcher of watchers) {
    const events = (await watcher.takeMany(4, `${PRESENCE}/+`)).map(({ json }) => json)
    t.same(
      events.map(({ versionNumber, disconnectReason = 'in' }) => `${versionNumber} ${disconnectReason}`),
      ['0 in', '0 DUPLICATE_CLIENTID', '1 in', '1 CLIENT_INITIATED_DISCONNECT'],
    )
    t.same(texts(watcher.received), ['gone'])
  }
  await onA.shows(device, ({ online }) => !online)
})

t.test('of logins with one client id on both nodes at once, one stays', async (t) => {
  const watcher = await a.watch([`${PRESENCE}/twin`, 'end'])
  let clients = []
  for (const round of range(15)) {
    const logIn = (n) => resume(nodes[(n + round) % 2], 'twin').catch(() => [])
    clients = [...clients, ...(await Promise.all(range(2 + (round % 3)).map(logIn))).flat()]
    await Promise.allSettled(clients.map((client) => client.sync()))
    clients = clients.filter(({ isClosed }) => !isClosed)
    if (clients.length !== 1) break
  }
  t.equal(clients.length, 1)
  const events = (await allFrom(nodes, watcher)).map(({ json }) => `${json.versionNumber} ${json.eventType}`)
  t.same(
    events,
    range(events.length).map((n) => `${n >> 1} ${n % 2 ? 'disconnected' : 'connected'}`),
  )
})

t.test("a device cannot take another's client id through the other node", async (t) => {
  const [owner, thief] = [await onA.add(), await onA.add()]
  const client = await a.connect({ as: owner, clientId: 'mine' })
  t.not((await b.tryConnect({ as: thief, clientId: 'mine' })).connack.returnCode, 0)
  await t.resolves(client.sync())
})

t.test('a new token or a deletion on one node holds on the other by the time of the reply', async (t) => {
  const device = await onA.add()
  const client = await b.connect({ as: device })
  const { token } = await a.ok('POST', `/devices/${device.id}/token`)
  t.not((await b.tryConnect({ as: device })).connack.returnCode, 0)
  await client.closed
  const renewed = await b.connect({ as: { ...device, token } })
  await a.ok('DELETE', `/devices/${device.id}`)
  t.equal((await b.request('GET', `/devices/${device.id}`)).status, 404)
  await renewed.closed
})

t.test('a role that is narrowed on one node holds on the other by the time of the reply', async (t) => {
  const device = await onA.add()
  const setRole = (allowed, subscribe) =>
    a.ok('PATCH', '/workspace/roles/crew/permissions', { commands: { '*': { allowed } }, mqtt: { subscribe } })
  await setRole(true, ['news', 'end'])
  const user = await a.addUser('kim', 'crew')
  const send = async () => (await b.request('POST', `/devices/${device.id}/commands/config`, {}, user)).status
  const [watcher, publisher] = [await b.watch(['news', 'end'], { as: user }), await b.connect()]
  await publisher.publish('news', 'before')
  t.equal((await watcher.take()).text, 'before')
  t.equal(await send(), 202)
  await setRole(false, ['end'])
  await publisher.publish('news', 'after')
  t.equal(await send(), 403)
  t.same(texts(await allFrom(nodes, watcher)), [])
  await a.ok('DELETE', '/users/kim')
  t.equal(await send(), 401)
  await watcher.closed
})
