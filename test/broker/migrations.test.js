import { createReadStream, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import t from 'tap'
import { BROKER_MIGRATIONS } from '../../dist/broker/migrations.js'
import { decodeBackup } from '../../dist/persistence/backup/file-format.js'
import { migrate } from '../../dist/persistence/migrations.js'
import { Store } from '../../dist/persistence/store.js'
import { entriesOf, KINDS, needs, newPlace, restoreInto, withBackend } from '../backup/support.js'
import { holdAs } from '../cluster/support.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { startTestServer } from '../support/server.js'
import { serverProcess } from '../support/server-process.js'
import { bytesOf, drain, range, resume, storedUnder, texts } from './support.js'

/*
 * Release 1.0.0 made this: 200 sessions, the odd ones at QoS 2, that each hold QUEUED, and 1,200 retained messages.
 * sleeper-1 has received the first message and not completed it.
 */
const BACKUP = join(scratchFolder(), 'queues.backup')
writeFileSync(BACKUP, gunzipSync(readFileSync(new URL('../fixtures/format-1/queues.backup.gz', import.meta.url))))
const QUEUED = ['a'.repeat(20_000), 'small', 'b'.repeat(20_000), 'a'.repeat(20_000)]

async function placeInFormat1(t, kind) {
  const place = await newPlace(t, kind)
  await withBackend(place, async (backend) => backend.replace((await decodeBackup(createReadStream(BACKUP))).pages))
  return place
}

function storeOn(backend) {
  return new Store({ backend, clock: new FakeClock(), log: new TestLog() })
}

async function opensWhole(t, place) {
  const server = await startTestServer(t, { settings: { ...place, maxRetainedMessages: 1200 } })
  t.ok(bytesOf(await storedUnder(server, '')) < 500_000, 'the 12 MB of copies have become two payloads')
  const queues = await Promise.all(
    range(200).map(async (n) => {
      const client = await resume(server, `sleeper-${n}`)
      const messages = await client.takeMany(n === 1 ? 3 : 4)
      // The second round trip follows the last step of QoS 2.
      await client.sync()
      return texts([...messages, ...(await drain(client))])
    }),
  )
  t.ok(
    queues.every((queue, n) => queue.join() === QUEUED.slice(n === 1 ? 1 : 0).join()),
    'each queue, in order',
  )
  const watcher = await server.watch('state/#')
  t.equal(new Set(texts(await watcher.takeMany(1200))).size, 1200)
  await watcher.publish('one/more', 'x', { retain: true })
  t.ok(await server.log.seen(/SIGNALBOX_MAX_RETAINED_MESSAGES/), 'the retained messages have been counted')
  await server.clock.advance(0)
  t.strictSame(await storedUnder(server, 'payload'), [])
}

for (const kind of KINDS) {
  t.test(`format 1 is converted whole, though cut off after every write (${kind})`, needs(kind), async (t) => {
    const place = await placeInFormat1(t, kind)
    let cuts = 0
    await withBackend(place, async (backend) => {
      const store = storeOn(backend)
      store.commit = async (change) => {
        await backend.write([change.writes])
        throw new Error('cut off')
      }
      for (let isDone = false; !isDone; cuts++) {
        isDone = await migrate(store, BROKER_MIGRATIONS, new TestLog()).then(
          () => true,
          (error) => error.message !== 'cut off' && Promise.reject(error),
        )
        t.equal(String((await backend.get('meta/format')).value), '3', 'the earlier release would refuse it')
      }
    })
    t.ok(cuts > 8, `${cuts} cuts`)
    await opensWhole(t, place)
  })
}

t.test('a server that is killed while it converts goes on at its next start', async (t) => {
  const place = await placeInFormat1(t, 'embedded')
  const server = serverProcess(t, place).launch()
  await server.log.seen(/Converting the stored data from format 1/)
  await server.kill()
  await opensWhole(t, place)
})

t.test('a restore converts a backup in format 1', async (t) => {
  const place = await newPlace(t, 'embedded')
  await restoreInto(place, BACKUP)
  await opensWhole(t, place)
})

t.test('two nodes that start together convert each page once', needs('Redis'), async (t) => {
  const convert = (place) =>
    withBackend({ ...place, cluster: true }, (backend) => migrate(storeOn(backend), BROKER_MIGRATIONS, new TestLog()))
  const [shared, alone] = [await placeInFormat1(t, 'Redis'), await placeInFormat1(t, 'Redis')]
  await Promise.all([convert(shared), convert(shared), convert(alone)])
  const contents = (place) => withBackend(place, (backend) => entriesOf(backend.snapshot()))
  // Commits that lost the race have used up positions.
  const plain = (entries) =>
    JSON.stringify(entries.flatMap(({ key, value }) => (key === 'position' ? [] : [key, value])))
  t.ok(plain(await contents(shared)) === plain(await contents(alone)))
})

t.test('nothing is converted under a running node of the earlier release', needs('Redis'), async (t) => {
  const place = { ...(await placeInFormat1(t, 'Redis')), cluster: true }
  const earlier = await holdAs(t, place.redisUrl, 'cluster')
  await t.rejects(startTestServer(t, { settings: place }), /earlier release are running.*Stop them all/)
  earlier.freeze()
  t.equal(String((await withBackend(place, (backend) => backend.get('meta/format'))).value), '1')
})
