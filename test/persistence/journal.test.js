import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { FIRST_POSITION, POSITION_KEY } from '../../dist/persistence/backend.js'
import { ANY_VERSION, Change } from '../../dist/persistence/change.js'
import { EmbeddedBackend } from '../../dist/persistence/embedded/embedded-backend.js'
import { TITLE } from '../../dist/persistence/embedded/journal-format.js'
import { readJournal } from '../../dist/persistence/embedded/journal-reader.js'
import { JournaledBackend } from '../../dist/persistence/embedded/journaled-backend.js'
import { EVERYTHING, under } from '../../dist/persistence/keys.js'
import { seededRandom } from '../faults/random.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { smallDisk, smallDiskMissing } from '../support/small-disk.js'
import { watchSyncs } from '../support/syncs.js'

const log = new TestLog()
const open = (folder) => JournaledBackend.open(folder, log)
const put = (backend, key, value) => backend.write([new Change().put(key, value).writes])
const plain = (entries) =>
  entries
    .filter(({ key }) => key !== POSITION_KEY)
    .map(({ key, value, version }) => `${key} ${version % FIRST_POSITION} ${value.length} ${value.subarray(0, 20)}`)
    .join('\n')

async function contentsOf(backend) {
  const entries = []
  for await (const page of backend.snapshot()) entries.push(...page)
  return plain(entries)
}

/** What a crash at this moment would leave. */
function crashCopy(folder) {
  const copy = scratchFolder()
  cpSync(join(folder, 'store'), join(copy, 'store'), { recursive: true, filter: (path) => !path.endsWith('reserve') })
  return copy
}

async function positionIn(folder) {
  const backend = await EmbeddedBackend.open(folder)
  return JSON.parse((await backend.get('\x1fjournal').finally(() => backend.close())).value)
}

async function contentsIn(folder, Backend = JournaledBackend) {
  const backend = await Backend.open(folder, Backend === JournaledBackend ? log : undefined)
  return contentsOf(backend).finally(() => backend.close())
}

t.test(
  'with the journal in front, the store answers as it does without, through checkpoints and crashes',
  async (t) => {
    const random = seededRandom(Number(process.env.SEED ?? 1))
    const folder = scratchFolder()
    const [journaled, model] = [await open(folder), await EmbeddedBackend.open(scratchFolder())]
    const key = () => `${random.pick(['a/', 'a/b/', 'ab/', 'b/', 'a'])}${random.below(900)}`
    const value = () =>
      random.pick(['', `ü${random.below(100)}`, Buffer.alloc(random.below(random.below(9) ? 300 : 90_000), key())])
    const expect = () =>
      random.pick([undefined, undefined, undefined, undefined, 0, ANY_VERSION, FIRST_POSITION + made])
    let made = 0
    const steps = [
      (change) => change.put(key(), value(), expect()),
      (change) => change.put(key(), value()),
      (change) => change.remove(key(), expect()),
      (change) => change.putNew(`new/${made++}`, value()),
      (change) => change.remove(`new/${Math.max(made - 1 - random.below(random.pick([3, 300])), 0)}`),
      (change) => change.add(`count/${random.below(3)}`, random.below(5) - 2),
    ]
    const commit = () => [0, 1, 2].reduce((change) => random.pick(steps)(change), new Change()).writes
    const differences = []
    const compare = async (what, ask) => {
      const [got, wanted] = [await ask(journaled), await ask(model)]
      if (got !== wanted) differences.push(what)
    }
    for (let round = 0; round < 300; round++) {
      const commits = Array.from({ length: 1 + random.below(80) }, commit)
      // A batch of very many keys takes a way of its own.
      if (round % 100 === 78)
        commits.push(Array.from({ length: 6000 }, (_, n) => ({ key: `b/${n}`, value: `${round}` })))
      const write = (backend) => (round % 3 === 1 && backend.writeLazily?.(commits)) || backend.write(commits)
      await compare(`write ${round}`, async (backend) => JSON.stringify(await write(backend)))
      const [from, to] = [key(), key()].sort()
      const span = random.pick([{ from, to }, under('a/'), under('a'), EVERYTHING])
      const offset = round % 100 === 99 ? 1100 : random.pick([0, 0, 7])
      const query = {
        ...span,
        offset,
        limit: 1 + random.below(60),
        reverse: !random.below(2),
        keysOnly: !random.below(2),
      }
      await compare(`range ${round}`, (backend) =>
        backend.range(query).then(({ entries, more }) => plain(entries) + more),
      )
      await compare(`count ${round}`, (backend) => backend.count(span))
      await compare(`get ${round}`, async (backend) => plain([await backend.get(from)].filter(Boolean)))
      if (round % 100 === 80)
        await compare(`crash ${round}`, (backend) =>
          backend === model ? contentsOf(model) : contentsIn(crashCopy(folder)),
        )
    }
    t.strictSame(differences, [])
    t.ok(
      [0, 1].every((n) => statSync(join(folder, 'store', `journal-${n}`)).size > 2_000_000),
      'the journal was filled',
    )
    const wanted = await contentsOf(model)
    await Promise.all([journaled.close(), model.close()])
    t.notMatch(readdirSync(join(folder, 'store')).join(), /journal/)
    t.equal(await contentsIn(folder, EmbeddedBackend), wanted, 'after a clean stop the database has it all')
  },
)

t.test('a torn last record is left out, and a journal never enters another database', async (t) => {
  const folder = scratchFolder()
  const backend = await open(folder)
  t.teardown(() => backend.close())
  for (const key of ['first', 'second']) await put(backend, key, key)
  const [torn, foreign, again] = [crashCopy(folder), crashCopy(folder), crashCopy(folder)]
  t.equal(await contentsIn(crashCopy(folder), EmbeddedBackend), '', 'they are only in the journal')

  const file = join(torn, 'store', 'journal-1')
  writeFileSync(file, Buffer.concat([readFileSync(file).subarray(0, -2), Buffer.alloc(2)]))
  t.equal(await contentsIn(torn), 'first 0 5 first')
  t.match(log.lines, [{ level: 'warn', msg: /Left out the last writes in .*journal-1/ }], 'only this is logged')

  const restored = await EmbeddedBackend.open(foreign)
  await restored.replace([[{ key: 'restored', value: Buffer.from('x'), version: 1 }]])
  await restored.close()
  t.equal(await contentsIn(foreign), 'restored 1 1 x')

  const restarted = await open(again)
  t.teardown(() => restarted.close())
  await put(restarted, 'first', 'newer')
  t.equal(
    await contentsIn(crashCopy(again)),
    'first 2 5 newer\nsecond 1 6 second',
    'nor is an old record read after a newer one',
  )
})

t.test(
  'a flipped bit anywhere is damage, unless it is in the last write or in what is left of older ones',
  async (t) => {
    const folder = scratchFolder()
    const backend = await open(folder)
    t.teardown(() => backend.close())
    // Records of one size, so that old ones lie just where new ones would.
    for (const count of [6, 6, 3]) {
      await contentsOf(backend)
      for (let number = 0; number < count; number++) await put(backend, `key/${number}`, `${count}`)
    }
    const copy = join(crashCopy(folder), 'store')
    const file = join(copy, 'journal-1')
    const whole = readFileSync(file)
    const position = await positionIn(dirname(copy))
    const size = (whole.length - TITLE.length) / 6
    const outcomes = Array.from(whole, (byte, at) => {
      writeFileSync(file, Buffer.from(whole).fill(byte ^ (1 << (at % 8)), at, at + 1))
      try {
        return readJournal(copy, position, new TestLog()).length
      } catch (error) {
        return /journal-1 is damaged/.test(error.message) ? 'damage' : error
      }
    })
    const times = (count, outcome) => Array(count).fill(outcome)
    t.same(outcomes, [...times(TITLE.length + 2 * size, 'damage'), ...times(size, 2), ...times(3 * size, 3)])
  },
)

t.test('the end of one file is missed if the other goes on, and so is a database that is too old', async (t) => {
  const folder = scratchFolder()
  const backend = await open(folder)
  t.teardown(() => backend.close())
  const withOldDatabase = () => {
    const copy = crashCopy(folder)
    writeFileSync(join(copy, 'store/data.mdb'), old)
    return copy
  }
  for (const key of ['a', 'b']) await put(backend, key, key)
  const old = readFileSync(join(folder, 'store/data.mdb'))
  await contentsOf(backend)
  await put(backend, 'c', 'c')
  t.equal(await contentsIn(withOldDatabase()), 'a 0 1 a\nb 1 1 b\nc 2 1 c', 'as after a crash within a checkpoint')

  const cut = withOldDatabase()
  const file = join(cut, 'store/journal-1')
  writeFileSync(file, readFileSync(file).subarray(0, -1))
  await t.rejects(open(cut), /journal-1 is damaged/)

  await contentsOf(backend)
  await put(backend, 'd', 'd')
  await t.rejects(open(withOldDatabase()), /data.mdb is damaged: it is older than its journal/)
})

const putLazily = (backend, key) => backend.writeLazily([new Change().put(key, key).writes])
const keysIn = async (folder) => (await contentsIn(folder)).replace(/ .*/g, '').split('\n')

/** A crash copy in which the write of a key is wiped out. */
function withHole(folder, key) {
  const copy = crashCopy(folder)
  for (const file of [0, 1].map((n) => join(copy, `store/journal-${n}`))) {
    const bytes = readFileSync(file)
    const at = bytes.indexOf(key + key)
    if (at !== -1) writeFileSync(file, bytes.fill(0, at - 36, at + 2 * key.length))
  }
  return copy
}

async function openWithLazyWrites(t) {
  const [folder, clock] = [scratchFolder(), new FakeClock()]
  const backend = await JournaledBackend.open(folder, log, { clock, lazySyncSeconds: 30 })
  t.teardown(() => backend.close())
  await put(backend, 'a', 'a')
  const syncs = watchSyncs(t)
  for (const key of ['b', 'c', 'd']) putLazily(backend, key)
  return { folder, clock, backend, syncs }
}

t.test('a hole among lazy writes is what a power cut leaves, and is damage once they have been synced', async (t) => {
  const { folder, backend } = await openWithLazyWrites(t)
  t.same(await keysIn(crashCopy(folder)), ['a', 'b', 'c', 'd'])
  t.same(await keysIn(withHole(folder, 'c')), ['a', 'b'])
  await t.rejects(open(withHole(folder, 'a')), /is damaged/)
  await put(backend, 'e', 'e')
  for (const key of ['c', 'e']) await t.rejects(open(withHole(folder, key)), /is damaged/)
})

t.test('lazy writes go on during a checkpoint, and may outlast the end of the file before theirs', async (t) => {
  const { folder, backend, syncs } = await openWithLazyWrites(t)
  syncs.stall()
  const [begun, snapshot] = [syncs.next(), contentsOf(backend)]
  await begun
  putLazily(backend, 'e')
  const [killed, cut] = [crashCopy(folder), withHole(folder, 'd')]
  t.equal(await contentsIn(crashCopy(folder), EmbeddedBackend), '', 'the database waits for the sync')
  syncs.release()
  await snapshot
  t.same(await keysIn(killed), ['a', 'b', 'c', 'd', 'e'])
  t.same(await keysIn(cut), ['a', 'b', 'c'])
  t.match(await contentsOf(backend), /^e 4 /m)
})

t.test('lazy writes are synced within their time, and moved to the database if that fails', async (t) => {
  const { folder, clock, backend, syncs } = await openWithLazyWrites(t)
  await clock.advance(25_000)
  putLazily(backend, 'e')
  t.equal(syncs.count, 0)
  syncs.failsNext = true
  await clock.advance(4000)
  t.equal(syncs.count, 1)
  await log.seen(/journal cannot be written.*EIO/)
  t.equal(putLazily(backend, 'f'), undefined)
  await put(backend, 'g', 'g')
  t.match(await contentsIn(crashCopy(folder), EmbeddedBackend), /^a.*\nb.*\nc.*\nd.*\ne.*\ng.*$/)
})

t.test('when something else fills the disk, nothing in the journal is lost', { skip: smallDiskMissing }, async (t) => {
  const folder = await smallDisk(t, 300)
  const backend = await open(folder)
  let count = 0
  const putNext = async () => {
    await put(backend, `key/${count}`, Buffer.alloc(20_000))
    count++
  }
  while (count < 80) await putNext()
  t.throws(() => writeFileSync(join(folder, 'other'), Buffer.alloc(300 * 2 ** 20)), /ENOSPC/)
  await t.rejects(async () => {
    while (count < 2000) await putNext()
  }, /No space left/)
  t.ok(log.lines.some(({ level, msg }) => level === 'error' && /journal cannot be .*space left/i.test(msg)))
  await backend.write([new Change().remove('key/0').writes], true)
  rmSync(join(folder, 'other'))
  await putNext()
  await backend.close()
  t.equal((await contentsIn(folder, EmbeddedBackend)).split('\n').length, count - 1)
})
