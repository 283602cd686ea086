import { execFileSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { programMissing } from '../support/programs.js'
import { startServerProcess } from '../support/server-process.js'
import { outlastsOutage, untilHealthIs } from './outage.js'

const skip = process.platform === 'linux' ? programMissing('prlimit', 'util-linux') : 'prlimit needs Linux'

/** The kernel then refuses the server's writes past that place in a file. */
function limitFiles(server, bytes) {
  execFileSync('prlimit', [`--pid=${server.child.pid}`, `--fsize=${bytes}:`])
}

t.test('a disk that takes no writes is outlasted', { skip }, async (t) => {
  const server = await startServerProcess(t)
  await outlastsOutage(t, server, {
    begin: () => limitFiles(server, 0),
    end: () => limitFiles(server, 'unlimited'),
    cause: /cannot be written: File too large/,
  })
  for (const failure of [/journal cannot be written.*too large/i, /journal cannot be moved.*too large/i])
    t.equal(server.log.lines.filter(({ msg }) => failure.test(msg)).length, 1, `${failure} is logged once`)
})

t.test('a disk that fills up keeps all that was acknowledged, and SIGTERM is clean meanwhile', { skip }, async (t) => {
  const server = await startServerProcess(t)
  const session = { clientId: 'sleeper', clean: false }
  await (await server.watch('bulk', session)).end()
  limitFiles(server, statSync(join(server.settings.dataDir, 'store/data.mdb')).size + 2_000_000)
  const publisher = await server.connect()
  for (let number = 0; number < 40; number++) {
    publisher.fire('bulk', Buffer.alloc(300_000, number))
    if (number < 3) await publisher.sync()
  }
  await publisher.closed
  const acknowledged = publisher.packets.map(({ messageId }) => messageId)
  t.ok(acknowledged.length >= 3 && acknowledged.length < 7, `${acknowledged.length} fitted`)
  t.equal(await server.kill('SIGTERM'), 0)

  await server.start()
  await untilHealthIs(server, 200)
  const messages = await (await server.connect(session)).takeMany(acknowledged.length)
  t.ok(messages.every(({ payload }, number) => payload.equals(Buffer.alloc(300_000, number))))
})

t.test(
  'QoS 0 goes on from the write that finds the disk full, and new subscribers get the latest',
  { skip },
  async (t) => {
    const server = await startServerProcess(t)
    const listener = await server.watch('tank/#')
    const [sensor, mixed] = [await server.connect(), await server.connect()]
    const large = 'x'.repeat(5000)
    limitFiles(server, 0)
    mixed.fire('tank/unheard', 'not stored', { retain: true })
    mixed.fire('tank/behind', 'waits its turn', { qos: 0 })
    sensor.fire('tank/level', large, { qos: 0, retain: true })
    t.equal((await listener.take('tank/level')).text, large)
    await mixed.closed
    await listener.sync()
    t.same(listener.received, [], 'but not past a message of its own sender that will come again')

    await untilHealthIs(server, 503)
    for (let count = 1; count <= 5000; count++) sensor.fire('tank/level', `${count}`, { qos: 0, retain: true })
    await listener.takeMany(5000)
    t.equal((await (await server.watch('tank/level')).take()).text, '5000')
    t.match(await server.ok('GET', '/retained'), [{ topic: 'tank/level', payload: '5000' }])

    limitFiles(server, 'unlimited')
    await untilHealthIs(server, 200)
    await sensor.publish('other', 'a later write', { retain: true })
    await server.crashAndRestart()
    t.equal((await (await server.watch('tank/level')).take()).text, '5000')
  },
)
