import { hash } from 'node:crypto'
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { damageOf } from '../../dist/persistence/embedded/file-check.js'
import { backUp, restoreInto, withBackend } from '../backup/support.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { serverProcess, startServerProcess } from '../support/server-process.js'

const server = await startTestServer(t)
await server.addDevice('pump')
await (await server.connect()).publish('big', Buffer.alloc(300_000, 1), { retain: true })
const backup = await backUp(server)
await server.stop()
const { dataDir } = server.settings
const file = join(dataDir, 'store/data.mdb')
const whole = readFileSync(file)

const DAMAGES = [
  ['cut in half', whole.subarray(0, whole.length / 2), 'cut short'],
  ['cut after its first page', whole.subarray(0, 4096), 'cut short'],
  ['empty', Buffer.alloc(0), 'empty'],
  ['garbage', Buffer.alloc(whole.length, 'garbage'), 'does not begin as a store'],
  ['zeroed after its start', Buffer.from(whole).fill(0, 8192), 'overwritten'],
]

for (const [name, content, cause] of DAMAGES) {
  t.test(`a store that is ${name} ends the start with one line, and a restore mends it`, async (t) => {
    writeFileSync(file, content)
    const broken = serverProcess(t, { dataDir }).launch()
    t.equal(await broken.exited, 1)
    t.match(broken.stderr, new RegExp(`^signalbox: .*data\\.mdb is damaged: .*${cause}.*signalbox restore.*\n$`))
    await t.rejects(restoreInto({ dataDir }, backup), /add --force/)
    t.ok(readFileSync(file).equals(content))
    await restoreInto({ dataDir }, backup, { force: true })
    t.match(await (await server.start()).ok('GET', '/devices'), [{ id: 'pump' }])
    await server.stop()
  })
}

t.test('a damaged journal ends the start, and changes nothing', async (t) => {
  const killed = await startServerProcess(t)
  await killed.addDevice('early')
  await killed.kill('SIGTERM')
  const client = await (await killed.start()).connect()
  const texts = Array.from({ length: 20 }, (_, number) => `message ${number}.`)
  for (const [number, text] of texts.entries()) await client.publish(`kept/${number}`, text, { retain: true })
  await killed.kill()

  const original = join(killed.settings.dataDir, 'store')
  const filesIn = (store) =>
    readdirSync(store).flatMap((name) =>
      name === 'lock.mdb' ? [] : `${name} ${hash('sha1', readFileSync(join(store, name)))}`,
    )
  const used = readdirSync(original).find((name) => readFileSync(join(original, name)).includes(texts[2]))
  const flip = (path) => {
    const bytes = readFileSync(path)
    bytes[bytes.indexOf(texts[2])] ^= 1
    writeFileSync(path, bytes)
  }
  const copyWith = (harm, name = used) => {
    const dataDir = scratchFolder()
    const store = join(dataDir, 'store')
    cpSync(original, store, { recursive: true, filter: (path) => !path.endsWith('reserve') })
    harm(join(store, name))
    return { dataDir, store }
  }
  for (const [name, harm, cause] of [
    [used, flip, 'the write at byte \\d+ cannot be read'],
    [used, rmSync, 'it is missing'],
    [used, (path) => writeFileSync(path, ''), 'it is empty'],
    [used, (path) => writeFileSync(path, readFileSync(path).fill(0)), 'it does not begin as a journal'],
    ['data.mdb', rmSync, 'it is missing'],
  ]) {
    const { dataDir, store } = copyWith(harm, name)
    const before = filesIn(store)
    await t.rejects(
      startTestServer(t, { settings: { dataDir } }),
      new RegExp(`${name} is damaged: ${cause}.*signalbox restore`),
    )
    t.same(filesIn(store), before)
    await restoreInto({ dataDir }, backup, { force: true })
    t.match(await (await startTestServer(t, { settings: { dataDir } })).ok('GET', '/devices'), [{ id: 'pump' }])
  }

  const sound = await startTestServer(t, { settings: { dataDir: copyWith(() => {}).dataDir } })
  t.equal((await sound.ok('GET', '/retained')).length, 20)
})

t.test('a sound store never passes for a damaged one, whatever has been written and removed', async (t) => {
  const dataDir = scratchFolder()
  const found = new Set()
  await withBackend({ dataDir }, async (backend) => {
    for (let round = 0; round < 100; round++) {
      const change = new Change()
      for (let step = 0; step < 200; step++) {
        const number = (round * 7919 + step * 104_729) % 3001
        const key = `k/${number}`.padEnd(number % 300, '-')
        if (round % 10 > 6 || step % 4 === 0) change.remove(key)
        else change.put(key, Buffer.alloc(number % 17 === 0 ? number * 20 : number % 500))
      }
      await backend.write([change.writes])
      found.add(damageOf(join(dataDir, 'store/data.mdb')))
    }
  })
  t.strictSame([...found], [undefined])
})
