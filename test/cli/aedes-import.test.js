import { once } from 'node:events'
import { createServer } from 'node:net'
import { Aedes } from 'aedes'
import redisPersistence from 'aedes-persistence-redis'
import { Redis } from 'ioredis'
import t from 'tap'
import { addImport } from '../../dist/cli/commands/import.js'
import { numbers, runCommand, textsUntilEnd } from '../broker/bridges/support.js'
import { needRedis, startPair } from '../cluster/support.js'
import { startRedis } from '../support/redis.js'
import { ServerUnderTest, startTestServer } from '../support/server.js'

needRedis(t)

/** IMPORT_SESSIONS=10000 makes a long run, with ten messages for each and as many retained ones. */
const FLEET = Number(process.env.IMPORT_SESSIONS ?? 20)
/** The adapter reads a thousand unless it is told otherwise. */
const LONG_QUEUE = 1100

const redis = await startRedis(t, { args: ['--appendonly', 'no', '--enable-debug-command', 'yes'] })
const db = new Redis(redis.url)
t.teardown(() => db.disconnect())
await db.acl('SETUSER', 'reader', 'on', '>secret', '~*', '+@read', '+@connection')
const READ_ONLY = redis.url.replace('//', '//reader:secret@')

const source = new Redis(redis.url)
const aedes = await Aedes.createBroker({ persistence: redisPersistence({ conn: source }) })
const listener = createServer({ noDelay: true }, aedes.handle).listen(0, '127.0.0.1')
await once(listener, 'listening')
const stock = Object.assign(new ServerUnderTest(), { ports: { mqtt: listener.address().port } })
t.teardown(async () => {
  stock.dropClients()
  listener.close()
  await new Promise((resolve) => aedes.close(resolve))
  source.disconnect()
})

const publish = (topic, payload, more) =>
  new Promise((resolve) => aedes.publish({ topic, payload: Buffer.from(payload), qos: 1, ...more }, resolve))
const resume = (broker, clientId, more) => broker.connect({ clientId, clean: false, ...more })
const leaveSession = async (clientId, filters, qos = 1) =>
  (await stock.watch(filters, { clientId, clean: false, qos })).end()
const run = (server, ...args) =>
  runCommand(addImport, server, 'import', 'aedes', READ_ONLY, '--owner', 'admin', ...args)

await leaveSession('kitchen: a/b', 'long/#')
await leaveSession('pump', ['pump/#', 'secret/#'])
await leaveSession('damaged', 'damaged')
for (const id of numbers(FLEET)) await leaveSession(`fleet-${id}`, 'fleet/#')
for (const text of numbers(LONG_QUEUE)) await publish('long/x', text)
for (const text of numbers(10)) await publish('fleet/x', text)
for (const id of numbers(FLEET)) await publish(`state/${id}`, [0, 255], { retain: true, qos: 0 })
for (const topic of ['pump/x', 'secret/x', 'damaged']) await publish(topic, topic)
await publish('$SYS/stock', '1', { retain: true })
await db.rpush('outgoing:pump', 'packet:expired:1')
await db.set(await db.lindex('outgoing:damaged', 0), Buffer.from([0xc1]))

// One exchange at QoS 2 is stopped at each of its steps.
const busy = await stock.watch('busy/#', { clientId: 'busy', clean: false, qos: 2, autoAck: false })
await publish('busy/x', 'received', { qos: 2 })
const received = await busy.take()
busy.send({ cmd: 'pubrec', messageId: received.messageId })
await busy.next('pubrel')
await publish('busy/x', 'sent', { qos: 2 })
const sent = await busy.take()
await busy.next('pubrec', busy.fire('from/busy', 'once', { qos: 2, messageId: 77 }))
await busy.drop()

async function prepare(server) {
  return Object.assign(server, { pump: await server.addDevice({ id: 'pump', topics: { subscribe: ['pump/#'] } }) })
}

async function checkImport(t, server, reader = server) {
  const digest = await db.call('DEBUG', 'DIGEST')
  const dry = await run(server, '--dry-run', '--json')
  const result = await run(server, '--json')
  t.same({ ...dry, dryRun: false }, result, 'a dry run tells the same, and changes nothing')
  t.has(result, {
    retained: { copied: FLEET },
    sessions: { created: FLEET + 3 },
    queuedMessages: 10 * FLEET + LONG_QUEUE + 2,
  })
  t.match(result.notCarriedOver.map(({ what, reason }) => `${what}: ${reason}`).sort(), [
    /1 of the messages for "pump": its owner may not receive "secret\/x"/,
    /1 of the messages for "pump": they have expired/,
    /retained message on "\$SYS\/stock": admin may not publish/,
    /session of "damaged": it cannot be read/,
    /subscription of "pump" to "secret\/#": pump may not subscribe/,
  ])
  t.equal(await db.call('DEBUG', 'DIGEST'), digest, 'Redis is as it was')

  const admin = await reader.watch(['state/#', 'from/busy'])
  t.same((await admin.takeMany(FLEET)).at(-1).payload, Buffer.from([0, 255]))
  for (const topic of ['long/x', 'fleet/x', 'pump/x']) await admin.publish(topic, 'end')
  t.same(await textsUntilEnd(await resume(reader, 'kitchen: a/b')), numbers(LONG_QUEUE))
  t.same(await textsUntilEnd(await resume(reader, `fleet-${FLEET - 1}`)), numbers(10))
  t.same(await textsUntilEnd(await resume(reader, 'pump', { as: server.pump })), ['pump/x'])

  const back = await resume(reader, 'busy')
  t.ok(back.connack.sessionPresent)
  await back.next('pubrel', received.messageId)
  t.match(await back.take(), { text: 'sent', qos: 2, dup: true, messageId: sent.messageId })
  await back.publish('from/busy', 'once', { qos: 2, messageId: 77, dup: true })
  await back.publish('from/busy', 'end')
  t.same(await textsUntilEnd(admin), [], 'a message that Aedes had taken is not published again')

  await admin.publish('state/0', '', { retain: true })
  await reader.connect({ clientId: 'fleet-0' })
  t.has(await run(server, '--json'), {
    retained: { copied: 0 },
    sessions: { created: 0, unchanged: FLEET + 3 },
    queuedMessages: 0,
  })
}

t.test('a deployment is imported whole into the embedded store, and survives a restart', async (t) => {
  const server = await prepare(await startTestServer(t))
  await checkImport(t, server)
  await server.restart()
  t.same(await textsUntilEnd(await resume(server, 'fleet-1')), numbers(10))
})

t.test('what one node imports into Redis, another serves', async (t) => {
  const { a, b } = await startPair(t)
  await checkImport(t, await prepare(b), a)
})

t.test('a session that passes a limit is left out whole, and a later run adds only what is new', async (t) => {
  const server = await startTestServer(t, { settings: { maxQueuedMessages: 100 } })
  t.match(await run(server), /session of "kitchen: a\/b": there is no room for it \(SIGNALBOX_MAX_QUEUED_MESSAGES\)/)
  await server.restart({ settings: { maxQueuedMessages: 2000 } })
  await publish('fleet/x', 'end')
  t.has(await run(server, '--json'), { sessions: { created: 1, extended: FLEET }, queuedMessages: LONG_QUEUE + FLEET })
  t.same(await textsUntilEnd(await resume(server, 'fleet-1')), numbers(10))

  const refusal = (url, owner = 'admin') => runCommand(addImport, server, 'import', 'aedes', url, '--owner', owner)
  await t.rejects(refusal(READ_ONLY, 'nobody'), /no user named "nobody"/)
  await t.rejects(refusal(READ_ONLY.replace('secret', 'wrong')), /Cannot read the Redis at 127.0.0.1:\d+: WRONGPASS/)
  await t.rejects(refusal(`${READ_ONLY}/3`), /no data of Aedes's/)
  await t.rejects(refusal(`${READ_ONLY}/99`), /out of range/)
  await t.rejects(refusal('mqtt://127.0.0.1'), /Give the address of Aedes's Redis/)
})
