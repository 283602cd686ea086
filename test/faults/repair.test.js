import { execFile } from 'node:child_process'
import { hash } from 'node:crypto'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statfsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { gunzipSync } from 'node:zlib'
import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { Change } from '../../dist/persistence/change.js'
import { repair } from '../../dist/server/repair/repair.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { entriesOf, withBackend } from '../backup/support.js'
import { fillDataSet2, START } from '../support/data-set-2.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'
import { smallDisk, smallDiskMissing } from '../support/small-disk.js'

const PAGE = 4096
/** With `STRIDE=1`, each page is damaged in each way. That takes minutes. */
const STRIDE = Number(process.env.STRIDE ?? 23)
const COMMANDS = 'cmd/neo/+/req'

/*
 * A store with every kind of record, as a crash leaves it. The backup and the database both hold commands as waiting that the
 * valve has since been sent, and only the journal knows of a revocation and of a timed command.
 */
const server = await startTestServer(t, { now: START })
await fillDataSet2(t, server)
await server.ok('DELETE', '/bridges/cloud')
const [valve, thief] = await Promise.all(['valve', 'thief'].map((id) => server.addDevice({ id, dialect: 'neo' })))
const fleet = Array.from({ length: 40 }, (_, number) => `unit-${number}`)
await Promise.all(fleet.map((id) => server.addDevice(id)))
const onDelivery = { completeOn: 'delivery', expireAfter: 86_400 }
for (let n = 0; n < 5; n++) await server.ok('POST', '/devices/valve/commands/dose', { n, options: onDelivery })
await server.ok('POST', '/schedules', {
  schedule: { time: server.clock.now() + MINUTE },
  command: { deviceId: 'valve', type: 'dose', options: onDelivery },
})
const { file: backup } = await server.ok('POST', '/backups')
await server.addDevice('newer-than-the-backup')
await server.restart()
const device = await server.watch('cmd/neo/valve/req', { as: valve })
await server.clock.advance(MINUTE)
for (let n = 0; n < 6; n++) await device.take()
await server.ok('POST', '/devices/valve/commands/open', {
  // biome-ignore lint/suspicious/noThenProperty: the option's name
  options: { ...onDelivery, for: 600, then: { type: 'close' } },
})
await device.take()
await device.sync()
await server.ok('DELETE', '/devices/thief')
for (let n = 0; n < 3; n++) await server.addDevice(`last-${n}`)
const original = copyOf(server.settings.dataDir)
const now = server.clock.now()
const everyone = (await server.ok('GET', '/devices?limit=1000')).map(({ id }) => id)
await server.stop()

function copyOf(dataDir) {
  const copy = scratchFolder()
  cpSync(dataDir, copy, { recursive: true, filter: (path) => !/reserve$|\.lock-/.test(path) })
  return copy
}

const bytesOf = (dataDir, name) => readFileSync(join(dataDir, 'store', name))
const journal = ['journal-0', 'journal-1'].find((name) => bytesOf(original, name).includes('last-2'))
const filesIn = (folder) =>
  ['data.mdb', 'journal-0', 'journal-1'].map(
    (name) => existsSync(join(folder, name)) && hash('sha1', readFileSync(join(folder, name))),
  )

/** `harm` changes the bytes or returns others, and `null` deletes the file. */
function damaged(name, harm, { hasBackup = true, from = original } = {}) {
  const dataDir = copyOf(from)
  const bytes = bytesOf(dataDir, name)
  const result = harm(bytes)
  if (result === null) rmSync(join(dataDir, 'store', name))
  else writeFileSync(join(dataDir, 'store', name), Buffer.isBuffer(result) ? result : bytes)
  if (!hasBackup) rmSync(join(dataDir, 'backups'), { recursive: true })
  return dataDir
}

/** Overwrites the pages that hold a text, earlier copies too. */
function wipe(text) {
  return (bytes) => {
    for (let at = bytes.indexOf(text); at !== -1; at = bytes.indexOf(text))
      bytes.fill(0, at - (at % PAGE), at - (at % PAGE) + PAGE)
  }
}

function repairIn(dataDir, options) {
  return repair({ settings: resolveSettings({ dataDir }), clock: new FakeClock(now), log: new TestLog(), ...options })
}

/** Repairs, starts and uses a store, and checks what must hold after any damage. */
async function repairAndUse(t, dataDir, place) {
  const before = filesIn(join(dataDir, 'store'))
  const repaired = await repairIn(dataDir)
  const faults = []
  const kept = filesIn(repaired?.keptIn ?? join(dataDir, 'store'))
  if (String(kept) !== String(before)) faults.push('the damaged files are not kept')
  if (repaired && (await repairIn(dataDir))) faults.push('it is still damaged')

  const server = await startTestServer(t, { now, settings: { dataDir } })
  const watcher = await server.watch(COMMANDS)
  await (await server.tryConnect({ as: valve })).end()
  const ids = (await server.ok('GET', '/devices?limit=1000')).map(({ id }) => id)
  if (ids.includes('valve')) await server.watch('cmd/neo/valve/req', { as: valve })
  for (const path of ['/commands', '/schedules', '/reactions', '/audit', '/retained', '/clients', '/batches', '/users'])
    await server.ok('GET', path)
  await server.clock.advance(10 * MINUTE)
  await server.clock.advance(HOUR)
  await watcher.sync()
  const sent = watcher.received.filter(({ topic }) => topic.includes('valve')).map(({ text }) => text)
  const isRevoked = !ids.includes('thief') && (await server.tryConnect({ as: thief })).connack.returnCode !== 0
  await server.stop()

  const missing = everyone.filter((id) => !ids.includes(id))
  const isTold = repaired?.lacksLastWrites || repaired?.losses.some(({ what }) => what === 'devices and users')
  if (sent.some((text) => !text.includes('close'))) faults.push(`sent again: ${sent}`)
  if ((missing.length > 0 || !isRevoked) && !isTold) faults.push('a loss is not told of')
  faults.push(...server.log.lines.filter(({ level }) => level === 'error').map(({ msg }) => msg))
  t.same(faults, [], place)
  rmSync(dataDir, { recursive: true })
  return { repaired, missing, isRevoked, isClosed: sent.length > 0 }
}

t.test('a sound store is left as it is, after a crash and after a clean stop', async (t) => {
  t.has(await repairAndUse(t, copyOf(original), 'crashed'), { repaired: undefined, missing: [], isClosed: true })
  t.equal(await repairIn(copyOf(server.settings.dataDir)), undefined)
})

t.test('damage anywhere in the database leaves a store that starts, and repeats no command', async (t) => {
  const pages = bytesOf(original, 'data.mdb').length / PAGE
  const harms = {
    zeroed: (bytes, at) => bytes.fill(0, at, at + PAGE),
    'half overwritten': (bytes, at) => bytes.fill(hash('sha512', `${at}`, 'buffer'), at + PAGE / 2, at + PAGE),
    'without a sector': (bytes, at) => bytes.fill(0, at + PAGE - 1024, at + PAGE - 512),
    'the end of the file': (bytes, at) => bytes.subarray(0, Math.max(at, (pages >> 1) * PAGE) + 100),
  }
  let repairs = 0
  for (const [index, [how, harm]] of Object.entries(harms).entries()) {
    for (let page = (index * 5) % STRIDE; page < pages; page += STRIDE) {
      const hasBackup = (page >> 1) % 2 === 0
      const dataDir = damaged('data.mdb', (bytes) => harm(bytes, page * PAGE), { hasBackup })
      const { repaired, missing, isRevoked } = await repairAndUse(t, dataDir, `page ${page} ${how}`)
      if (repaired) repairs++
      t.ok(isRevoked, 'the journal is taken in')
      if (repaired?.backup)
        t.same(
          missing.filter((id) => id !== 'newer-than-the-backup'),
          [],
        )
    }
  }
  t.ok(repairs > 2, `${repairs} were in use`)
})

t.test('without its tables of contents, or its root, the leaves are found', async (t) => {
  const rootsOf = (bytes) => [0, PAGE].map((at) => bytes.readUInt32LE(at + 136) * PAGE)
  for (const [place, harm] of Object.entries({
    'the first table': (bytes) => bytes.fill(0, 0, PAGE),
    'the second table': (bytes) => bytes.fill(0, PAGE, 2 * PAGE),
    'both tables': (bytes) => bytes.fill(0, 0, 2 * PAGE),
    'both roots': (bytes) => rootsOf(bytes).map((at) => bytes.fill(0, at, at + PAGE)),
  })) {
    const outcome = await repairAndUse(t, damaged('data.mdb', harm, { hasBackup: false }), place)
    t.has(outcome, { repaired: { lostKeys: [] }, isRevoked: true, isClosed: true })
    t.same([outcome.missing, outcome.repaired.lostKeys], [[], []])
  }
})

t.test('damage anywhere in the journal loses only the writes there', async (t) => {
  const end = bytesOf(original, journal).indexOf('last-2')
  for (let at = 0; at < end - 2000; at += Math.ceil((end * STRIDE) / 120)) {
    const dataDir = damaged(journal, (bytes) => bytes.fill(bytes[at] ^ 1, at, at + 1))
    const { repaired, missing } = await repairAndUse(t, dataDir, `byte ${at}`)
    t.ok(repaired.lacksLastWrites && missing.length <= 1 && !missing.includes('last-2'))
  }
  for (const [place, harm] of Object.entries({ missing: () => null, empty: () => Buffer.alloc(0) })) {
    const { repaired, missing, isRevoked } = await repairAndUse(t, damaged(journal, harm), place)
    t.same([missing.sort(), isRevoked], [['last-0', 'last-1', 'last-2'], false])
    t.match(repaired.calledOff[0], { name: 'commands', count: 7 })
  }
})

t.test("the gaps are filled from this store's backups alone", async (t) => {
  const dataDir = damaged('data.mdb', wipe('"name":"unit-22"'))
  const other = await startTestServer(t, { now: now + HOUR, settings: { backupDir: join(dataDir, 'backups') } })
  await other.ok('POST', '/backups')
  writeFileSync(join(dataDir, 'backups', 'signalbox-20990101T000000Z-auto-00000000.backup'), 'damaged too')
  const { backup: used, losses } = await repairIn(dataDir)
  t.match(used.file, backup.slice(backup.lastIndexOf('/')))
  t.ok(losses.find(({ what }) => what === 'devices and users').names.includes('unit-22'))

  const withoutKeys = damaged('data.mdb', wipe('BEGIN CERTIFICATE'), { hasBackup: false })
  t.same((await repairIn(withoutKeys, { dryRun: true })).lostKeys, ['authority', 'server'])
  await t.rejects(repairIn(withoutKeys, { backup: MAIN }), /Cannot use .*not a Signalbox backup/)
  t.same((await repairIn(withoutKeys, { backup })).lostKeys, [])
})

t.test('a timed command is ended, or named, if half of it is lost', async (t) => {
  const from = server.settings.dataDir
  const spoil = (text) => (bytes) => {
    for (let at = bytes.indexOf(text); at !== -1; at = bytes.indexOf(text)) bytes[at] = 0
  }
  t.ok((await repairAndUse(t, damaged('data.mdb', spoil('"timed":{'), { from }), 'the command')).isClosed)
  const { repaired } = await repairAndUse(t, damaged('data.mdb', spoil('"follows":{'), { from }), 'its follow-up')
  t.match(repaired.unended, [{ deviceId: 'valve', type: 'open' }])
})

t.test('with nothing to save, or a server running, it changes nothing', async (t) => {
  for (const harm of [
    () => null,
    () => Buffer.alloc(0),
    (bytes) => bytes.fill(7),
    (bytes) => bytes.fill(0, 2 * PAGE),
  ]) {
    const dataDir = damaged('data.mdb', harm)
    const before = [readdirSync(dataDir, { recursive: true }), filesIn(join(dataDir, 'store'))]
    await t.rejects(repairIn(dataDir), /holds nothing.*signalbox restore \S+-auto-\w+\.backup --force/)
    t.same([readdirSync(dataDir, { recursive: true }), filesIn(join(dataDir, 'store'))], before)
  }
  await t.rejects(repairIn((await startTestServer(t)).settings.dataDir), /Another Signalbox server/)
  await t.rejects(repairIn(scratchFolder()), /There is no store/)
})

t.test('on a disk with no room for the new store, it changes nothing', { skip: smallDiskMissing }, async (t) => {
  const dataDir = await smallDisk(t, 4)
  cpSync(
    join(
      damaged(journal, () => null),
      'store',
    ),
    join(dataDir, 'store'),
    { recursive: true },
  )
  const { bavail, bsize } = statfsSync(dataDir)
  writeFileSync(join(dataDir, 'ballast'), Buffer.alloc(bavail * bsize - 120_000))
  const before = [readdirSync(dataDir, { recursive: true }), filesIn(join(dataDir, 'store'))]
  await t.rejects(repairIn(dataDir), /the store is as it was/)
  t.same([readdirSync(dataDir, { recursive: true }), filesIn(join(dataDir, 'store'))], before)
})

t.test("an earlier release's store is not taken for damaged, and is repaired if it is", async (t) => {
  for (const [stem, names] of [
    ['format-1/', ['data.mdb']],
    ['format-2/killed-', ['data.mdb', 'journal-0', 'journal-1']],
  ]) {
    const from = scratchFolder()
    mkdirSync(join(from, 'store'))
    for (const name of names) {
      const packed = readFileSync(new URL(`../fixtures/${stem}${name}.gz`, import.meta.url))
      writeFileSync(join(from, 'store', name), gunzipSync(packed))
    }
    t.equal(await repairIn(from), undefined)
    const dataDir = damaged('data.mdb', (bytes) => bytes.fill(0, 0, 2 * PAGE), { from })
    await repairIn(dataDir)
    const repaired = await startTestServer(t, { now, settings: { dataDir } })
    t.match(await repaired.ok('GET', '/devices/pump'), { name: 'Kühlpumpe' })
    await repaired.stop()
  }
})

t.test('a database that is older than its journal has that laid over it', async (t) => {
  const young = await startTestServer(t)
  await young.addDevice('first')
  const old = bytesOf(young.settings.dataDir, 'data.mdb')
  for (const id of ['second', 'third']) {
    // Each moves the journal on to its other file.
    await young.ok('POST', '/backups')
    await young.addDevice(id)
  }
  const dataDir = damaged('data.mdb', () => old, { from: young.settings.dataDir })
  t.match(await repairIn(dataDir), { faults: [{ cause: /older than its journal/ }], lacksLastWrites: true })
  t.match(await (await startTestServer(t, { settings: { dataDir } })).ok('GET', '/devices/third'), { id: 'third' })
})

t.test('the start names the command and the newest backup, and the command says what was lost', async (t) => {
  const dataDir = damaged('data.mdb', (bytes) => {
    for (let at = bytes.indexOf('"unit-22"'); at !== -1; at = bytes.indexOf('"unit-22"')) bytes[at] = 0
  })
  const advice =
    /damaged.*"signalbox repair --data-dir \S+".*"signalbox restore \S+-auto-\w+\.backup --force.*newest backup/
  await t.rejects(startTestServer(t, { settings: { dataDir } }), advice)
  await t.rejects(startTestServer(t, { settings: { dataDir: damaged(journal, () => null) } }), advice)
  await t.rejects(startTestServer(t, { settings: { dataDir, workspace: 'farm' } }), /repair .* --workspace farm"/)
  const before = filesIn(join(dataDir, 'store'))
  const run = async (...flags) =>
    (await promisify(execFile)(process.execPath, [MAIN, 'repair', '--data-dir', dataDir, ...flags])).stdout
  t.match(await run('--dry-run'), /Nothing was changed/)
  t.same(filesIn(join(dataDir, 'store')), before)
  const said = await run()
  t.match(said, /devices and users: 1 from other copies \(unit-22\).*A revocation may be.*damaged files are in/s)
})

t.test('of 30,000 records, all but those on the damaged pages come through unchanged', async (t) => {
  const dataDir = scratchFolder()
  const keyOf = (number) => `large/${String(number).padStart(6, '0')}`
  await withBackend({ dataDir }, async (backend) => {
    const change = new Change()
    for (let number = 0; number < 30_000; number++)
      change.put(keyOf(number), `value ${number}.`.padEnd(number % 1000 === 0 ? 50_000 : 0))
    await backend.write([change.writes])
  })
  const spoilt = damaged('data.mdb', (bytes) => ['value 12345.', 'value 27000.'].map((text) => wipe(text)(bytes)), {
    from: dataDir,
  })
  const { read, expected } = await repairIn(spoilt)
  const [before, after] = await Promise.all(
    [dataDir, spoilt].map(async (each) => {
      const entries = await withBackend({ dataDir: each }, (backend) => entriesOf(backend.snapshot()))
      return entries.flatMap(({ key, value, version }) =>
        key.startsWith('large/') ? `${key} ${version} ${value}` : [],
      )
    }),
  )
  const all = new Set(before)
  t.ok(after.every((entry) => all.has(entry)))
  t.equal(before.length - after.length, expected - read)
  t.ok(expected - read > 1 && expected - read < 150)
})
