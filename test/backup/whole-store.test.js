import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { Redis } from 'ioredis'
import t from 'tap'
import { POSITION_KEY } from '../../dist/persistence/backend.js'
import { Change } from '../../dist/persistence/change.js'
import { entriesOf, KINDS, needs, newPlace, withBackend } from './support.js'

const KEYS = Array.from({ length: 1200 }, (_, index) => `k/${String(index).padStart(4, '0')}`)

const KILLED_WHILE_REPLACING = `
const { openBackend } = await import(${JSON.stringify(new URL('../../dist/persistence/open-store.js', import.meta.url))})
const backend = await openBackend({ ...JSON.parse(process.argv[1]), log: console })
await backend.replace((async function* () {
  yield [{ key: 'new', value: Buffer.from('new'), version: 1 }]
  process.kill(process.pid, 'SIGKILL')
})())
`

function setAll(backend, value) {
  return backend.write([KEYS.reduce((change, key) => change.put(key, value), new Change()).writes])
}

const summary = (entries) => entries.flatMap(({ key, value }) => (key === POSITION_KEY ? [] : `${key} ${value}`)).join()
const all = (value) => KEYS.map((key) => `${key} ${value}`).join()

for (const kind of KINDS) {
  t.test(`the whole store (${kind})`, needs(kind), async (t) => {
    const place = await newPlace(t, kind)
    const stored = () => withBackend(place, async (backend) => summary(await entriesOf(backend.snapshot())))

    await t.test('a snapshot shows none of the writes that are made while it is read', (t) =>
      withBackend(place, async (backend) => {
        await setAll(backend, 'before')
        const pages = []
        for await (const page of backend.snapshot()) {
          pages.push(page)
          await setAll(backend, `during ${pages.length}`)
          await backend.write([new Change().remove(KEYS.at(-1)).put('late', '').writes])
        }
        t.ok(pages.length > 2)
        t.equal(summary(pages.flat()), all('before'))
        await backend.write([new Change().remove('late').writes])
        await setAll(backend, 'old')
        if (kind !== 'Redis') return
        const redis = new Redis(place.redisUrl)
        t.teardown(() => redis.disconnect())
        t.same(await redis.keys('signalbox:copy:*'), [], 'and leaves no copy behind')
      }),
    )

    await t.test('a snapshot fails, and does not just end, if the store closes under it', async (t) => {
      const snapshot = await withBackend(place, async (backend) => {
        const pages = backend.snapshot()
        await pages.next()
        return pages
      })
      await t.rejects(entriesOf(snapshot))
    })

    await t.test('a failure or a kill in the middle of a replacement leaves the old data', async (t) => {
      async function* failing() {
        yield [{ key: 'new', value: Buffer.from('new'), version: 1 }]
        throw new Error('Cut off')
      }
      await t.rejects(
        withBackend(place, (backend) => backend.replace(failing())),
        /Cut off/,
      )
      t.equal(await stored(), all('old'))
      const child = spawn(process.execPath, [
        '--input-type=module',
        '-e',
        KILLED_WHILE_REPLACING,
        JSON.stringify(place),
      ])
      t.same(await once(child, 'exit'), [null, 'SIGKILL'])
      t.equal(await stored(), all('old'))
    })

    await t.test('a replacement keeps versions, and none of the old data', async (t) => {
      await withBackend(place, (backend) => backend.replace([[{ key: 'new', value: Buffer.from('a:b'), version: 7 }]]))
      t.same(await withBackend(place, (backend) => entriesOf(backend.snapshot())), [
        { key: 'new', value: Buffer.from('a:b'), version: 7 },
      ])
      if (kind !== 'Redis') return
      const redis = new Redis(place.redisUrl)
      t.teardown(() => redis.disconnect())
      t.same([await redis.pttl('signalbox:records'), await redis.pttl('signalbox:index')], [-1, -1], 'for good')
    })
  })
}
