import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { BackupFolder } from '../../dist/persistence/backup/backup-folder.js'
import { startNode } from '../cluster/support.js'
import { until } from '../router/commands/bench.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { startRedis } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { smallDisk, smallDiskMissing } from '../support/small-disk.js'
import { alertWith, needs, restoreInto } from './support.js'

/** An empty value is the default. */
const NIGHTLY = { backupSchedule: '' }
const statusOf = (server) => server.ok('GET', '/backups')
const timesIn = (folder) => readdirSync(folder).map((name) => /\d{8}T\d{4}/.exec(name)[0])

/** Waits for a backup of the clock's present time. */
function madeNow(server) {
  return until(
    () => statusOf(server),
    ({ last }) => Date.parse(last?.createdAt) === server.clock.now(),
  )
}

async function backUpAt(server, time) {
  await server.clock.advanceTo(time)
  return madeNow(server)
}

eachStore(t, 'by default there is one each night at 3, which restores', async (t, start) => {
  const server = await start({ settings: { ...NIGHTLY, timezone: 'Europe/Berlin' } })
  await server.addDevice('pump')
  const folder = join(server.settings.dataDir, 'backups')
  t.has(await statusOf(server), { schedule: '0 3 * * *', nextAt: '2027-03-02T02:00:00.000Z', last: null })
  t.notOk(existsSync(folder))

  const { last, nextAt, disks } = await backUpAt(server, '2027-03-02T02:00:00Z')
  t.equal(nextAt, '2027-03-03T02:00:00.000Z')
  t.same(readdirSync(folder), [basename(last.file)])
  t.has(statSync(last.file), { size: last.bytes, mode: 0o100600 })
  t.match(disks, [{ use: 'data', freeBytes: Number }, { use: 'backups' }])
  const metrics = await server.ok('GET', '/metrics')
  t.match(metrics, `\nsignalbox_last_backup_timestamp_seconds ${server.clock.now() / 1000}\n`)
  t.match(metrics, /\nsignalbox_disk_free_bytes\{folder="data"\} [1-9]/)

  const place = { dataDir: scratchFolder() }
  await restoreInto(place, last.file)
  t.match(await (await startTestServer(t, { settings: place })).ok('GET', '/devices'), [{ id: 'pump' }])
})

t.test("the oldest go, and no file that is not this store's", async (t) => {
  const backupDir = scratchFolder()
  const other = await startTestServer(t, { settings: { backupDir } })
  const others = [basename((await other.ok('POST', '/backups')).file), 'signalbox-20200101T000000Z.backup']
  writeFileSync(join(backupDir, others[1]), 'made by hand')
  const server = await startTestServer(t, { settings: { ...NIGHTLY, backupDir, backupKeep: 70 } })
  const { file } = await server.ok('POST', '/backups')
  for (let year = 1950; year < 2025; year++) writeFileSync(file.replace('-2027', `-${year}`), '')
  const [abandoned, busy] = [`${file}.0000000a.partial`, `${file}.0000000b.partial`]
  for (const draft of [abandoned, busy]) writeFileSync(draft, '')
  utimesSync(abandoned, 0, 0)
  await backUpAt(server, '2027-03-02T03:00:00Z')
  t.equal(readdirSync(backupDir).length, 70 + others.length + 1)
  t.same([abandoned, busy].map(existsSync), [false, true])
  rmSync(busy)

  writeFileSync(file.replace('-2027', '-2099'), 'from a wrong clock')
  await server.restart({ settings: { backupKeep: 1 } })
  const { last } = await backUpAt(server, '2027-03-03T03:00:00Z')
  t.same(readdirSync(backupDir).sort(), [...others, basename(last.file)].sort())
})

t.test('one that was missed is made up once, and the schedule follows the setting and the clock', async (t) => {
  const backupDir = scratchFolder()
  const server = await startTestServer(t, { settings: { ...NIGHTLY, backupDir } })
  await server.restart({ downFor: 3 * DAY })
  await madeNow(server)
  await server.restart({ downFor: HOUR, settings: { backupSchedule: ' @Weekly ' } })
  t.has(await statusOf(server), { schedule: '0 0 * * 0', nextAt: '2027-03-07T00:00:00.000Z' })
  await server.clock.jump(-365 * DAY)
  await server.clock.advance(5 * MINUTE)
  await until(
    () => statusOf(server),
    ({ nextAt }) => nextAt === '2026-03-08T00:00:00.000Z',
  )
  await server.restart({ settings: { backupSchedule: 'OFF' } })
  await server.clock.advance(400 * DAY)
  t.has(await statusOf(server), { schedule: null, nextAt: null })
  await server.stop()
  t.same(timesIn(backupDir), ['20270304T1200'])
})

t.test('a bad schedule stops the start', async (t) => {
  for (const backupSchedule of ['03:00', '0 3 30 2 *'])
    await t.rejects(startTestServer(t, { settings: { backupSchedule } }), /BACKUP_SCHEDULE.*cron line.*A good line/)
})

t.test('a failure is shown and raises an alert, and is tried again in an hour', async (t) => {
  const backupDir = join(scratchFolder(), 'in-the-way')
  writeFileSync(backupDir, '')
  const server = await startTestServer(t, { settings: { ...NIGHTLY, backupDir } })
  await server.clock.advanceTo('2027-03-02T03:00:00Z')
  const failed = await until(
    () => statusOf(server),
    ({ failure }) => failure,
  )
  t.match(failed, { last: null, nextAt: '2027-03-02T04:00', failure: { message: /in-the-way.*SIGNALBOX_BACKUP_DIR/ } })
  t.match(await alertWith(server, 'firing'), { code: 'backup_failed', message: /in-the-way/ })
  rmSync(backupDir)
  t.equal((await backUpAt(server, failed.nextAt)).failure, null)
  await alertWith(server, 'resolved')
})

t.test('none is made that would fill the disk, and the older ones stay', { skip: smallDiskMissing }, async (t) => {
  const backupDir = await smallDisk(t, 4)
  const server = await startTestServer(t, { settings: { ...NIGHTLY, backupDir, backupKeep: 1 } })
  const { file } = await server.ok('POST', '/backups')
  await (await server.connect()).publish('big', randomBytes(3_900_000), { retain: true })
  await server.clock.advance(MINUTE)
  const { status, body } = await server.request('POST', '/backups')
  t.match([status, body.error], [507, { code: 'backup_failed', message: /would fill the disk.*must keep 419 kB/ }])
  t.same(readdirSync(backupDir), [basename(file)])
  t.equal((await statusOf(server)).nextAt, '2027-03-02T03:00:00.000Z')
})

t.test('a file that does not read back as it was written gets no name', async (t) => {
  const path = scratchFolder()
  async function* pages() {
    yield [{ key: 'a', value: Buffer.from('a'), version: 1 }]
    writeFileSync(join(path, readdirSync(path)[0]), 'signalbox backup 001\n?', { flag: 'r+' })
  }
  const header = { format: 3, createdAt: '2027-03-01T12:00:00Z' }
  await t.rejects(new BackupFolder(path, '00000000').save(header, pages(), new AbortController().signal), /damaged/)
  t.same(readdirSync(path), [])
})

t.test('a stop cuts one off, and the next start makes it', async (t) => {
  const backupDir = scratchFolder()
  const server = await startTestServer(t, { settings: { ...NIGHTLY, backupDir } })
  await (await server.connect()).publish('big', randomBytes(5_000_000), { retain: true })
  await server.clock.advanceTo('2027-03-02T03:00:00Z')
  await server.restart({ downFor: MINUTE })
  const { last } = await until(
    () => statusOf(server),
    ({ last }) => last,
  )
  t.same(readdirSync(backupDir), [basename(last.file)])
})

t.test('a cluster makes one, and goes on when that node has left', needs('Redis'), async (t) => {
  const [redis, clock] = [await startRedis(t), new FakeClock()]
  const a = await startNode(t, redis, clock, { ...NIGHTLY, backupDir: scratchFolder() })
  await clock.advance(1000)
  const b = await startNode(t, redis, clock, { ...NIGHTLY, backupDir: scratchFolder() })
  await backUpAt(b, '2027-03-02T03:00:00Z')
  await a.stop()
  await until(
    () => b.ok('GET', '/nodes'),
    (nodes) => nodes.length === 1,
  )
  await backUpAt(b, '2027-03-03T03:00:00Z')
  t.same(
    [a, b].map(({ settings }) => timesIn(settings.backupDir)),
    [['20270302T0300'], ['20270303T0300']],
  )
})
