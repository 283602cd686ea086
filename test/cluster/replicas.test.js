import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { issue, NO_EXPIRY } from '../../dist/access/certificates/issuing.js'
import { connectRedis } from '../../dist/persistence/redis/connection.js'
import { backUp, restoreInto } from '../backup/support.js'
import { until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { serverProcess } from '../support/server-process.js'
import { redisClient, startSentinel, startSentinelSet } from './sentinel.js'
import { needRedis, startNode } from './support.js'

needRedis(t)
t.jobs = 2

t.test('with SIGNALBOX_REDIS_REPLICAS, nothing is acknowledged or shown that the replica lacks', async (t) => {
  await t.rejects(startTestServer(t, { settings: { redisReplicas: 1 } }), /REDIS_REPLICAS needs SIGNALBOX_REDIS_URL/)
  const master = await startRedis(t, { args: ['--repl-diskless-sync-delay', '0'] })
  const replica = await startRedis(t, { args: ['--replicaof', '127.0.0.1', String(master.port)] })
  const server = await startTestServer(t, { settings: { redisUrl: master.url, redisReplicas: 1 } })
  const has = (redis, id) => redisClient(t, redis.port).hexists('signalbox:records', `principal/${id}`)
  await server.addDevice('pump')
  t.equal(await has(replica, 'pump'), 1)

  process.kill(replica.pid(), 'SIGSTOP')
  const order = () => server.request('POST', '/devices/pump/commands/open', {}, { headers: { 'idempotency-key': 'k' } })
  const cause = /0 of Redis's replicas keep up, and SIGNALBOX_REDIS_REPLICAS asks for 1/
  t.match(await order(), { status: 503, body: { error: { code: 'store_unavailable', message: cause } } })
  t.equal((await order()).status, 503, 'a repeat is not answered from what the master alone has')
  t.equal((await server.request('DELETE', '/devices/pump')).status, 503)
  t.equal(await has(master, 'pump'), 1, 'a refused revocation is not made')
  t.match(await server.request('GET', '/health'), { status: 503, body: { error: { message: cause } } })

  process.kill(replica.pid(), 'SIGCONT')
  await until(
    () => server.request('DELETE', '/devices/pump'),
    ({ status }) => status < 300,
  )
  t.equal(await has(replica, 'pump'), 0)
})

t.test('a write whose WAIT Redis ends with an error counts as unanswered, and its message goes out', async (t) => {
  const master = await startRedis(t, { args: ['--repl-diskless-sync-delay', '0'] })
  const replica = await startRedis(t, { args: ['--replicaof', '127.0.0.1', String(master.port)] })
  const server = await startTestServer(t, { settings: { redisUrl: master.url, redisReplicas: 1 } })
  const [watcher, publisher] = [await server.watch('state'), await server.connect()]
  const admin = redisClient(t, master.port)
  await publisher.sync()
  process.kill(replica.pid(), 'SIGSTOP')
  publisher.fire('state', 'stored', { retain: true })
  const blocked = async () => /^id=(\d+) .* flags=b .* cmd=wait /m.exec(await admin.client('LIST'))?.[1]
  await until(
    () => admin.hkeys('signalbox:records'),
    (keys) => keys.some((key) => /^retained.*state/.test(key)),
  )
  await admin.client('UNBLOCK', await until(blocked, Boolean), 'ERROR')
  await publisher.closed
  process.kill(replica.pid(), 'SIGCONT')
  t.equal((await watcher.take()).text, 'stored')
})

t.test(
  "a cluster's backup is restored only once it has stopped and the replicas are there, without its nodes",
  async (t) => {
    const master = await startRedis(t, { args: ['--repl-diskless-sync-delay', '0'] })
    const node = await startNode(t, master)
    await node.addDevice('pump')
    const backup = await backUp(node)
    const place = { ...node.settings, redisReplicas: 1 }
    const restore = () => restoreInto(place, backup, { force: true })
    await t.rejects(restore(), /as part of a cluster. Stop it before you restore$/)
    await node.stop()
    await t.rejects(restore(), /has fewer replicas than SIGNALBOX_REDIS_REPLICAS asks for/)
    const replica = await startRedis(t, { args: ['--replicaof', '127.0.0.1', String(master.port)] })
    await restore()
    const keys = await redisClient(t, replica.port).hkeys('signalbox:records')
    t.same(
      keys.filter((key) => /^(node\/|principal\/pump)/.test(key)),
      ['principal/pump'],
    )
  },
)

t.test('a mistake in the address of the Sentinels is named', async (t) => {
  const redis = await startRedis(t)
  const sentinel = `127.0.0.1:${await startSentinel(t, redis.port, {})}`
  const guarded = `127.0.0.1:${await startSentinel(t, redis.port, {}, () => ['requirepass secret'])}`
  for (const [url, hint] of [
    [`${sentinel}/signalbax`, /know no master of that name/],
    [`${guarded}/signalbox`, /want their password/],
    [`${guarded}/signalbox?sentinelPassword=wrong`, /want their password/],
    [`127.0.0.1:${redis.port}/signalbox`, /That is no Sentinel/],
  ]) {
    const stop = new AbortController()
    const log = { warn: (_, message) => hint.test(message) && stop.abort(new Error(message)) }
    await t.rejects(connectRedis(`redis+sentinel://${url}`, log, stop.signal), hint)
  }
  await t.rejects(startNode(t, { url: `redis://${sentinel}` }), /is a Sentinel. Write SIGNALBOX_REDIS_URL as/)
  const node = await startNode(t, { url: `redis+sentinel://${sentinel}/signalbox?sentinelpassword=x` })
  t.match(await node.log.seen(/option that is not known/), { option: 'sentinelpassword' })
})

t.test('without the Sentinels, a write that every replica has is acknowledged', async (t) => {
  const set = await startSentinelSet(t)
  const server = await startTestServer(t, { settings: { redisUrl: set.url, redisReplicas: 1 } })
  for (const [n, sentinel] of set.sentinels.entries()) {
    const closed = new Promise((resolve) => sentinel.once('close', resolve))
    sentinel.call('SHUTDOWN').catch(() => {})
    await closed
    t.equal((await server.request('POST', '/devices', { id: `pump-${n}` })).status, 201)
  }
})

t.test('rediss+sentinel:// speaks TLS to the Sentinels and to Redis, and checks their certificate', async (t) => {
  const [certFile, keyFile] = ['cert.pem', 'key.pem'].map((name) => join(scratchFolder(), name))
  const purpose = { for: 'server', names: ['127.0.0.1'] }
  const { cert, key } = await issue({ commonName: 'redis', purpose, expiresAt: NO_EXPIRY })
  writeFileSync(certFile, cert)
  writeFileSync(keyFile, key)
  const tls = {
    'tls-cert-file': certFile,
    'tls-key-file': keyFile,
    'tls-ca-cert-file': certFile,
    'tls-auth-clients': 'no',
  }
  const port = await freePort()
  await startRedis(t, {
    args: Object.entries({ ...tls, 'tls-port': port }).flatMap(([name, value]) => [`--${name}`, `${value}`]),
  })
  const lines = (own) =>
    Object.entries({ ...tls, port: 0, 'tls-port': own, 'tls-replication': 'yes' }).map((each) => each.join(' '))
  const redisUrl = `rediss+sentinel://127.0.0.1:${await startSentinel(t, port, {}, lines)}/signalbox`

  const server = await serverProcess(t, { redisUrl, cluster: true }).start({ env: { NODE_EXTRA_CA_CERTS: certFile } })
  t.equal((await server.request('POST', '/devices', { id: 'pump' })).status, 201)
  const stop = new AbortController()
  const log = { warn: (_, message) => stop.abort(new Error(message)) }
  await t.rejects(connectRedis(redisUrl, log, stop.signal), /Waiting for Redis.*NODE_EXTRA_CA_CERTS/)
})
