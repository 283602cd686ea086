import { appendFileSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import t from 'tap'
import { DAY, SECOND } from '../../dist/common/clock.js'
import { StoreFull } from '../../dist/persistence/backend.js'
import { Change, VersionConflict } from '../../dist/persistence/change.js'
import { JournaledBackend } from '../../dist/persistence/embedded/journaled-backend.js'
import { Store } from '../../dist/persistence/store.js'
import { withBackend } from '../backup/support.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { smallDisk, smallDiskMissing } from '../support/small-disk.js'

const health = async (server) => (await server.request('GET', '/health')).status

/** Retains ever smaller messages until the store stays full, and returns the topics of the large ones. */
async function fill(server) {
  const topics = []
  for (const size of [200_000, 3000]) {
    const client = await server.connect()
    for (let number = 0; ; number++) {
      const topic = `bulk/${size}/${number}`
      const stored = client.publish(topic, Buffer.alloc(size, 1), { retain: true }).then(
        () => true,
        () => false,
      )
      if (!(await Promise.race([stored, client.closed.then(() => false)]))) break
      if (size > 3000) topics.push(topic)
    }
    await server.clock.advance(SECOND)
  }
  return topics
}

async function recovery(server) {
  while ((await health(server)) !== 200) await server.clock.advance(SECOND)
}

async function makesRoom(t, server, cause) {
  await server.addDevice('pump')
  await server.addDevice('fan')
  await server.ok('POST', '/things/pump/shadow', { state: { desired: { on: true } } })
  const { commandId } = await server.ok('POST', '/devices/pump/commands/start', { data: 'x'.repeat(100_000) })
  const { scheduleId } = await server.ok('POST', '/schedules', {
    publish: { topic: 'later', payload: 'x' },
    schedule: { time: '2099-01-01T00:00:00Z' },
  })
  await (await server.watch('other', { clientId: 'sleeper', clean: false })).end()
  const topics = await fill(server)
  t.match(await server.request('GET', '/health'), { status: 503, body: { error: { message: cause } } })

  const login = await server.ok('POST', '/auth/login', { name: ADMIN.name, password: ADMIN.token })
  const as = { token: login.accessToken }
  t.equal((await server.ok('GET', '/devices', undefined, as)).length, 2)
  for (const path of ['/devices/fan', '/things/pump/shadow', `/commands/${commandId}`, `/schedules/${scheduleId}`])
    await t.resolves(server.ok('DELETE', path, undefined, as), path)
  await (await server.connect({ clientId: 'sleeper' })).end()
  t.equal((await server.request('POST', '/devices', { id: 'new' })).status, 503, 'what adds data is still refused')

  const client = await server.connect()
  for (const topic of topics) await client.publish(topic, '', { retain: true })
  await recovery(server)
  await server.addDevice('new')
  await server.restart()
  t.same((await server.ok('GET', '/devices')).map(({ id }) => id).sort(), ['new', 'pump'])
  t.equal((await server.ok('GET', `/commands/${commandId}`)).status, 'cancelled')
  t.equal((await server.connect({ clientId: 'sleeper', clean: false })).connack.sessionPresent, false)
}

const onSmallDisk = async (t) => startTestServer(t, { settings: { dataDir: await smallDisk(t, 12) } })

t.test('on a full disk an admin logs in and deletes, and the server recovers', { skip: smallDiskMissing }, async (t) =>
  makesRoom(t, await onSmallDisk(t), /No space left/),
)

t.test('so it is on a Redis that is out of memory', { skip: redisMissing }, async (t) => {
  const { url } = await startRedis(t)
  const server = await startTestServer(t, { settings: { redisUrl: url } })
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  await redis.config('SET', 'maxmemory', '10mb')
  const full = server.log.seen(/cannot be written/).then(() => redis.config('SET', 'maxmemory', '8mb'))
  await makesRoom(t, server, /OOM/)
  await full
})

t.test('the retention sweep frees a full disk', { skip: smallDiskMissing }, async (t) => {
  const server = await onSmallDisk(t)
  await server.addDevice('pump')
  for (let count = 0; count < 10; count++) {
    const { commandId } = await server.ok('POST', '/devices/pump/commands/load', { data: 'x'.repeat(300_000) })
    await server.ok('DELETE', `/commands/${commandId}`)
  }
  await fill(server)
  t.equal(await health(server), 503)
  await server.restart({ downFor: 31 * DAY })
  await recovery(server)
  t.same(await server.ok('GET', '/commands'), [])
  await server.addDevice('new')
})

t.test('a server starts on a full disk, and ends the connections of its last run once there is room', async (t) => {
  const server = await startTestServer(t, { settings: { redisUrl: undefined } })
  const watch = () => server.watch('$aws/events/presence/disconnected/left', { clientId: 'watcher', clean: false })
  await (await watch()).end()
  await server.connect({ clientId: 'left' })
  const { write } = JournaledBackend.prototype
  const makeRoom = () => Object.assign(JournaledBackend.prototype, { write })
  t.teardown(makeRoom)
  JournaledBackend.prototype.write = function (commits, useReserve) {
    return useReserve ? write.call(this, commits, true) : Promise.reject(new StoreFull('No space left on device'))
  }
  await server.restart()
  t.equal(await health(server), 503)
  makeRoom()
  await recovery(server)
  t.equal((await (await watch()).take()).json.disconnectReason, 'SERVER_ERROR')
})

t.test('ending the sessions that share large messages frees a full disk', { skip: smallDiskMissing }, async (t) => {
  const server = await onSmallDisk(t)
  const sleepers = ['first', 'second']
  for (const clientId of sleepers) await (await server.watch('news', { clientId, clean: false })).end()
  const publisher = await server.connect()
  for (let count = 0; count < 15; count++) await publisher.publish('news', Buffer.alloc(200_000, count))
  await fill(server)
  t.equal(await health(server), 503)
  // The first try at each release fails, so that it must be found again in the store.
  const { commit } = Store.prototype
  const tried = new Set()
  t.teardown(() => Object.assign(Store.prototype, { commit }))
  Store.prototype.commit = function (change) {
    const { key } = change.writes[0] ?? {}
    if (!key?.includes('/payload-release/') || tried.has(key)) return commit.call(this, change)
    tried.add(key)
    return Promise.reject(new VersionConflict())
  }
  for (const clientId of sleepers) await (await server.connect({ clientId })).end()
  await recovery(server)
  t.equal(tried.size, 30)
  await server.addDevice('new')
})

t.test('the reserve is taken back once the disk has room', { skip: smallDiskMissing }, async (t) => {
  const dataDir = await smallDisk(t, 12)
  const [reserve, other] = [join(dataDir, 'store/reserve'), join(dataDir, 'other')]
  await withBackend({ dataDir }, async (backend) => {
    const { size } = statSync(reserve)
    t.throws(() => appendFileSync(other, Buffer.alloc(13_000_000)), { code: 'ENOSPC' })
    const commits = [new Change().put('key', Buffer.alloc(100_000)).writes]
    await t.rejects(backend.write(commits), /No space left/)
    await backend.write(commits, true)
    t.ok(statSync(reserve).size < size)
    rmSync(other)
    await backend.write(commits)
    t.equal(statSync(reserve).size, size)
  })
})

t.test('a removal does not overtake a deferred write of its key', (t) =>
  withBackend({ dataDir: scratchFolder() }, async (backend) => {
    const write = backend.write.bind(backend)
    let isFull = true
    backend.write = (commits, useReserve) =>
      isFull && !useReserve ? Promise.reject(new StoreFull('Full')) : write(commits)
    const clock = new FakeClock()
    const store = new Store({ backend, clock, log: new TestLog() })
    await store.commitOrDefer(new Change().put('gone', 'x'))
    const kept = store.commitWhenAble(new Change().put('kept', 'x'))
    await store.commit(new Change().remove('gone'))
    t.equal(await store.get('kept'), undefined)
    isFull = false
    await clock.advance(SECOND)
    await kept
    t.same([await store.get('gone'), `${(await store.get('kept')).value}`], [undefined, 'x'])
    await store.close()
  }),
)
