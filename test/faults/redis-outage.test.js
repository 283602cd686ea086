import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Redis } from 'ioredis'
import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { testRuntime } from '../support/runtime.js'
import { startTestServer } from '../support/server.js'
import { serverProcess } from '../support/server-process.js'
import { outlastsOutage, untilHealthIs } from './outage.js'

const skip = redisMissing
// Two of these wait out a real timeout.
t.jobs = 3

async function command(redis, ...words) {
  const client = new Redis(redis.url)
  return client.call(...words).finally(() => client.disconnect())
}

async function pidOf(redis) {
  return Number(/process_id:(\d+)/.exec(await command(redis, 'info', 'server'))[1])
}

async function serverOnRedis(t) {
  const redis = await startRedis(t)
  return { redis, server: await startTestServer(t, { settings: { redisUrl: redis.url } }) }
}

t.test('a frozen Redis is outlasted', { skip }, async (t) => {
  const { redis, server } = await serverOnRedis(t)
  const pid = await pidOf(redis)
  await outlastsOutage(t, server, {
    begin: () => process.kill(pid, 'SIGSTOP'),
    end: () => process.kill(pid, 'SIGCONT'),
    cause: /Redis at .* is not reachable/,
  })
})

t.test('a connection that falls silent is replaced, and what was held up in it lands nowhere', { skip }, async (t) => {
  const redis = await startRedis(t)
  const links = []
  const network = createServer((near) => {
    const far = connect(redis.port, '127.0.0.1').on('error', () => {})
    near.on('error', () => {}).pipe(far)
    far.pipe(near)
    links.push({ near, far })
  })
  await once(network.listen(0, '127.0.0.1').unref(), 'listening')
  const { store, log } = await testRuntime(t, { redisUrl: `redis://127.0.0.1:${network.address().port}` })
  const [{ near, far }] = links
  far.unpipe(near)
  const held = once(near.unpipe(far).resume(), 'data')

  await t.rejects(store.commit(new Change().put('key', 'older')), /not reachable/)
  await log.seen(/can be written again/)
  await store.commit(new Change().put('key', 'newer'))
  far.write((await held)[0])
  await once(far.resume(), 'data')
  far.destroy()
  t.equal(String((await store.get('key')).value), 'newer')
})

t.test('a Redis that is killed is outlasted', { skip }, async (t) => {
  const { redis, server } = await serverOnRedis(t)
  await outlastsOutage(t, server, { begin: redis.stop, end: redis.start, cause: /Redis at .* is not reachable/ })
  await server.restart()
  t.equal((await server.request('POST', '/devices', { id: 'fan' })).status, 201, 'and so is the next start')
})

t.test('a Redis that is out of memory is outlasted', { skip }, async (t) => {
  const { redis, server } = await serverOnRedis(t)
  await outlastsOutage(t, server, {
    begin: () => command(redis, 'config', 'set', 'maxmemory', '1'),
    end: () => command(redis, 'config', 'set', 'maxmemory', '0'),
    cause: /Redis says: OOM .*maxmemory/,
  })
})

t.test('the server waits for a late Redis, and SIGTERM is clean while it waits or is cut off', { skip }, async (t) => {
  const redis = await startRedis(t)
  await redis.stop()
  const server = serverProcess(t, { redisUrl: redis.url })
  await server.launch().log.seen(/Waiting for Redis at redis:/)
  t.strictSame([await server.kill('SIGTERM'), server.stderr], [0, ''])

  await server.launch().log.seen(/Waiting for Redis/)
  await redis.start()
  await server.ready()
  await server.watch('a', { clientId: 'stays', clean: false, will: { topic: 'will', payload: 'gone', retain: true } })
  await redis.stop()
  await untilHealthIs(server, 503)
  t.equal(await server.kill('SIGTERM'), 0)
  t.equal(server.log.lines.at(-1).msg, 'Stopped')

  await redis.start()
  await server.start()
  t.equal((await (await server.watch('will')).take()).text, 'gone', 'the will that could not be stored comes now')
  process.kill(await pidOf(redis), 'SIGSTOP')
  t.equal(await server.kill('SIGTERM'), 0, 'a frozen Redis does not hold the server for good')
})

t.test('a Redis that can lose data gets a warning with the setting to change', { skip }, async (t) => {
  const warningsWith = async (...args) => {
    const { log, store } = await testRuntime(t, { redisUrl: (await startRedis(t, { args })).url })
    await store.close()
    return log.lines.flatMap(({ level, msg }) => (level === 'info' ? [] : `${level}: ${msg}`)).join('\n')
  }
  t.equal(await warningsWith(), '')
  t.match(await warningsWith('--appendonly', 'no'), /^warn: .*Set "appendonly yes"/)
  t.match(await warningsWith('--appendfsync', 'everysec'), /^warn: .*Set "appendfsync always"/)
  t.match(await warningsWith('--maxmemory-policy', 'allkeys-lru'), /^warn: .*allkeys-lru.*noeviction/)
})
