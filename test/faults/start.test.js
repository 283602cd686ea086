import { generateKeyPairSync } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { testRuntime } from '../support/runtime.js'
import { eachStore, startTestServer } from '../support/server.js'
import { serverProcess, startServerProcess } from '../support/server-process.js'
import { untilHealthIs } from './outage.js'

function fileWith(text) {
  const file = join(scratchFolder(), 'file')
  writeFileSync(file, text)
  return file
}

async function endsWithOneLine(t, settings, line) {
  const server = serverProcess(t, settings).launch({ cwd: scratchFolder() })
  t.equal(await server.exited, 1)
  t.match(server.stderr, /^signalbox: .*\n$/)
  t.match(server.stderr, line)
}

eachStore(t, 'a second server on the same data is refused, and the first goes on', async (t, start) => {
  const first = await start()
  const { dataDir, redisUrl } = first.settings
  await endsWithOneLine(t, { dataDir, redisUrl }, /Another Signalbox server.* is using (the data folder|this Redis)/)
  t.equal((await first.request('POST', '/devices', { id: 'pump' })).status, 201)
})

t.test('a frozen server that lost its Redis to another can write no more', { skip: redisMissing }, async (t) => {
  const settings = { redisUrl: (await startRedis(t)).url }
  const first = await startServerProcess(t, { settings })
  first.child.kill('SIGSTOP')
  const second = await startTestServer(t, { settings })
  first.child.kill('SIGCONT')
  t.equal((await first.request('POST', '/devices', { id: 'pump' })).status, 503)
  t.match((await untilHealthIs(first, 503)).error.message, /another Signalbox server has taken over/)
  t.equal((await second.request('POST', '/devices', { id: 'pump' })).status, 201)
})

t.test('a wrong Redis password ends the start, and is not repeated', { skip: redisMissing }, async (t) => {
  const { port } = await startRedis(t, { args: ['--requirepass', 'right'] })
  const { message } = await testRuntime(t, { redisUrl: `redis://:mistyped@127.0.0.1:${port}` }).catch((error) => error)
  t.match(message, /WRONGPASS.*SIGNALBOX_REDIS_URL/)
  t.notMatch(message, /mistyped/)
})

t.test('a start that cannot succeed ends with one line that gives the cause', async (t) => {
  const other = await startTestServer(t)
  const httpPort = other.ports.http
  await endsWithOneLine(t, { httpPort }, new RegExp(`Port ${httpPort} .* is in use.*SIGNALBOX_HTTP_PORT`))
  // Not even root can make a folder inside a file.
  await endsWithOneLine(
    t,
    { dataDir: join(fileWith(''), 'data') },
    /Cannot write to the data folder.*SIGNALBOX_DATA_DIR/,
  )
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const tlsKey = fileWith(privateKey.export({ type: 'pkcs8', format: 'pem' }))
  await endsWithOneLine(t, { tlsCert: fileWith(other.caPem), tlsKey }, /SIGNALBOX_TLS_KEY .* is not the key of/)
})

t.test('SIGTERM under load is clean, and keeps all that was acknowledged', async (t) => {
  const server = await startServerProcess(t)
  const session = { clientId: 'sleeper', clean: false }
  await (await server.watch('a', session)).end()
  server.open()
  const publisher = await server.connect()
  await publisher.publish('a', '0')
  for (let number = 1; number <= 3000; number++) publisher.fire('a', String(number))
  server.child.kill('SIGTERM')
  await publisher.closed
  t.strictSame([await server.exited, server.log.lines.at(-1).msg], [0, 'Stopped'])

  const next = await startTestServer(t, { now: Date.now(), settings: { dataDir: server.settings.dataDir } })
  const messages = await (await next.connect(session)).takeMany(1 + publisher.packets.length)
  t.ok(messages.every(({ text }, number) => text === String(number)))
})
