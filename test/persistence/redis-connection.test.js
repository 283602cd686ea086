import { once } from 'node:events'
import { createServer } from 'node:tls'
import { Redis } from 'ioredis'
import t from 'tap'
import { checkRedis, connectRedis } from '../../dist/persistence/redis/connection.js'
import { TestLog } from '../support/log.js'
import { freePort } from '../support/ports.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

t.test('rediss:// names the host in its handshake', async (t) => {
  const server = createServer({
    SNICallback(name, done) {
      server.emit('named', name)
      done(new Error('The name was all that was wanted'))
    },
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const stop = new AbortController()
  const connecting = connectRedis(`rediss://localhost:${server.address().port}`, new TestLog(), stop.signal)
  t.same(await once(server, 'named'), ['localhost'])
  stop.abort()
  await t.rejects(connecting)
})

t.test('a Redis user without channel rights is told the command that gives them', { skip: redisMissing }, async (t) => {
  const { url } = await startRedis(t)
  const admin = new Redis(url).on('error', () => {})
  t.teardown(() => admin.disconnect())
  await admin.acl('SETUSER', 'hub', 'on', '>secret', '~signalbox:*', 'resetchannels', '+@all')
  const start = (cluster) => startTestServer(t, { settings: { redisUrl: url.replace('//', '//hub:secret@'), cluster } })
  const advice = /may not use Signalbox's channels.*ACL SETUSER hub &signalbox:\* \+@pubsub$/
  await t.rejects(start(false), advice)
  await t.rejects(start(true), advice)
  await admin.acl('SETUSER', 'hub', '&signalbox:*', '+@pubsub')
  const server = await start(true)
  t.equal((await server.request('POST', '/devices', { id: 'pump' })).status, 201)
  await server.stop()
})

t.test("a Redis in cluster mode is refused, as is a Sentinel in Valkey's words", { skip: redisMissing }, async (t) => {
  const { url } = await startRedis(t, { args: ['--cluster-enabled', 'yes', '--cluster-port', await freePort()] })
  await t.rejects(startTestServer(t, { settings: { redisUrl: url } }), /cluster mode.*"cluster-enabled no"/)
  const valkey = { info: async () => '# Server\r\nserver_name:valkey\r\nserver_mode:sentinel\r\n' }
  await t.rejects(checkRedis(valkey, url, new TestLog()), /is a Sentinel/)
})
