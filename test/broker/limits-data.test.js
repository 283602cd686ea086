import t from 'tap'
import { DAY, SECOND } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'

const SESSION = { clientId: 'sleeper', clean: false }
const SHADOW = '$aws/things/pump/shadow/update'
const nested = (levels) => (levels === 0 ? 1 : { a: nested(levels - 1) })

async function backlog(server) {
  const client = await server.connect(SESSION)
  await client.subscribe('end', 0)
  await client.publish('end', '', { qos: 0 })
  await client.take('end')
  await client.end()
  return client.received.map(({ text }) => text.trim())
}

eachStore(t, 'a full queue drops and counts new messages, also after a restart, and only its own', async (t, start) => {
  const server = await start({ settings: { maxQueuedMessages: 3 } })
  await (await server.watch('a', SESSION)).end()
  await (await server.connect()).publish('a', '1')
  await server.restart()
  const other = await server.watch('a')
  for (let number = 2; number <= 11; number++) await other.publish('a', String(number))
  t.equal((await other.takeMany(10)).at(-1).text, '11')
  t.match(await server.log.seen(/SIGNALBOX_MAX_QUEUED_MESSAGES/), { reason: 'queue_full', clientId: 'sleeper' })
  await server.clock.advance(10 * SECOND)
  t.match(await server.log.seen(/more of the same/), { reason: 'queue_full', more: 3 }, '5 logged and 3 summed up')
  t.strictSame(await backlog(server), ['1', '2', '3'])
  await other.sync()
  await other.publish('a', 'room again')
  t.strictSame(await backlog(server), ['room again'])
})

t.test('a queue is bounded in bytes too', async (t) => {
  const server = await startTestServer(t, { settings: { maxQueuedBytes: '4KiB' } })
  await (await server.watch('a', SESSION)).end()
  const publisher = await server.connect()
  for (const text of ['1', '2', '3']) await publisher.publish('a', text.padEnd(2000))
  t.match(await server.log.seen(/SIGNALBOX_MAX_QUEUED_BYTES/), { reason: 'queue_full' })
  t.strictSame(await backlog(server), ['1', '2'])
})

eachStore(t, 'a session ends after 30 days without its client, and no sooner', async (t, start) => {
  const server = await start()
  const visit = async () => {
    const client = await server.connect(SESSION)
    await client.end()
    return client.connack.sessionPresent
  }
  await visit()
  for (const round of ['first', 'second']) {
    await server.restart({ downFor: 29 * DAY })
    t.equal(await visit(), true, round)
  }
  await server.restart({ downFor: 30 * DAY + SECOND })
  t.match(await server.log.seen(/SIGNALBOX_SESSION_EXPIRY_DAYS/), { reason: 'session_expired', clientId: 'sleeper' })
  t.equal(await visit(), false)
})

t.test('subscriptions past the limit are refused, and the rest stand', async (t) => {
  const server = await startTestServer(t, { settings: { maxSubscriptions: 2 } })
  const client = await server.connect()
  t.strictSame(await client.subscribe(['a', 'b', 'c']), [1, 1, 128])
  t.strictSame(await client.subscribe(['d', 'a']), [128, 1])
  await client.unsubscribe('b')
  t.strictSame(await client.subscribe('c'), [1])
  t.match(await server.log.seen(/SIGNALBOX_MAX_SUBSCRIPTIONS/), { reason: 'too_many_subscriptions' })
})

t.test('a finished schedule and its runs go after the retention time', async (t) => {
  const server = await startTestServer(t, { settings: { retentionDays: 2 } })
  const client = await server.watch(['cmd/neo/schedule/res', 'now'])
  const executeAt = new Date(server.clock.now() + SECOND).toISOString()
  client.fire('cmd/neo/schedule/req', { publishTopic: 'now', executeAt, operation: { module: 'lamp' } })
  const path = `/schedules/${(await client.take()).json.scheduleID}/runs`
  await server.clock.advance(SECOND)
  await client.take('now')
  await server.clock.advance(DAY)
  t.equal((await server.ok('GET', path)).length, 1)
  await server.clock.advance(DAY + SECOND)
  t.equal((await server.request('GET', path)).status, 404)
})

t.test('a request past a limit is refused and logged with the name of the setting', async (t) => {
  const server = await startTestServer(t)
  const client = await server.watch([`${SHADOW}/rejected`, 'cmd/neo/schedule/res'])
  const overMqtt = (topic) => (body) => client.publish(topic, body).then(async () => (await client.take()).text)
  const overHttp = (path) => async (body) => JSON.stringify((await server.request('POST', path, body)).body)
  const refuses = async (ask, body, setting) => {
    await server.clock.advance(10 * SECOND)
    server.log.lines.length = 0
    t.match(await ask(body), setting)
    t.match(server.log.lines[0], { level: 'warn', reason: String, msg: setting })
  }
  const huge = Buffer.alloc(1024 * 1024 + 1, ' ')
  for (const ask of [overMqtt(SHADOW), overHttp('/things/pump/shadow')]) {
    await refuses(ask, huge, /SIGNALBOX_MAX_REQUEST_BYTES/)
    await refuses(ask, { state: { reported: { a: 'x'.repeat(64 * 1024) } } }, /SIGNALBOX_MAX_SHADOW_BYTES/)
    await refuses(ask, { state: { reported: nested(9) } }, /SIGNALBOX_MAX_SHADOW_DEPTH/)
  }
  await server.ok('POST', '/things/pump/shadow', { state: { reported: nested(8) } })
  await refuses(overMqtt('cmd/neo/schedule/req'), huge, /SIGNALBOX_MAX_REQUEST_BYTES/)
  await refuses(overMqtt('cmd/neo/schedule/req'), nested(33), /SIGNALBOX_MAX_JSON_DEPTH/)
  await refuses(overHttp('/devices'), nested(33), /SIGNALBOX_MAX_JSON_DEPTH/)
})
