import { execFile } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import t from 'tap'
import { issue } from '../../dist/access/certificates/issuing.js'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { alertWith, backUp, needs } from '../backup/support.js'
import { startCuttable } from '../cluster/support.js'
import { startLink } from '../faults/unsteady-link.js'
import { until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'
import { smallDisk, smallDiskMissing } from '../support/small-disk.js'

// In place of this machine's own time service.
const programs = scratchFolder()
process.env.PATH = programs + delimiter + process.env.PATH
const timeServiceSays = (word) =>
  writeFileSync(join(programs, 'timedatectl'), `#!/bin/sh\necho ${word}`, { mode: 0o755 })
timeServiceSays('yes')

/** What one check finds wrong, or "ok". */
async function verdict(server, name, query = '') {
  const findings = (await server.ok('GET', `/doctor?${query}`)).filter(({ check }) => check === name)
  return findings.map(({ ok, message }) => (ok ? 'ok' : message)).join('\n')
}

async function ownCertificate(names, expiresAt, folder = scratchFolder()) {
  const { cert, key } = await issue({ commonName: 'own', purpose: { for: 'server', names }, expiresAt })
  const files = { tlsCert: join(folder, 'cert.pem'), tlsKey: join(folder, 'key.pem') }
  writeFileSync(files.tlsCert, cert)
  writeFileSync(files.tlsKey, key)
  return files
}

const addChannel = async (server, name, isDefault) =>
  server.ok('POST', '/channels', {
    name,
    kind: 'ntfy',
    url: `http://127.0.0.1:${await freePort()}/a`,
    default: isDefault,
  })

t.test('the command says what to do, and its exit status tells', async (t) => {
  const server = await startTestServer(t, { now: Date.now(), settings: { tlsNames: ['192.0.2.7'] } })
  const signalbox = (...args) =>
    new Promise((resolve) => {
      execFile(process.execPath, [MAIN, ...args, '--data-dir', server.settings.dataDir], (error, stdout) =>
        resolve({ status: error?.code ?? 0, stdout }),
      )
    })
  await server.tryConnect({ as: { name: 'admin', token: 'wrong' }, clientId: 'x\x1b[2J' })
  const ill = await signalbox('doctor', '--dial', 'mqtts://192.0.2.8:8883', '192.0.2.7')
  t.match(ill, {
    status: 2,
    stdout: /^PROBLEM +backup +There is no backup yet.*\n(.*\n)*PROBLEM +certificate .*lacks 192\.0\.2\.8,/,
  })

  await server.restart()
  await addChannel(server, 'phone', true)
  t.match(await signalbox('backup', '--on-server'), { status: 0, stdout: /^Saved \d+ records to .*backups/ })
  await server.clock.jump(Date.now() - server.clock.now())
  const { status, stdout } = await signalbox('doctor')
  // How fast this machine's disk is just now is not the test's to say.
  const isSlow = /PROBLEM +sync/.test(stdout)
  t.equal(status, isSlow ? 2 : 0, stdout.match(/PROBLEM.*/g)?.join())
  t.equal(stdout.match(/^ok/gm).length, isSlow ? 6 : 7)
})

t.test('backups', async (t) => {
  const server = await startTestServer(t)
  t.match(await verdict(server, 'backup'), /no backup yet.*SCHEDULE is off.*--on-server/)
  const { file } = await server.ok('POST', '/backups')
  t.equal(await verdict(server, 'backup'), 'ok')
  rmSync(file)
  t.match(await verdict(server, 'backup'), /is not there/)
  await server.clock.advance(9 * DAY)
  t.match(await verdict(server, 'backup'), /over 8 days old/)
  await backUp(server)
  t.equal(await verdict(server, 'backup'), 'ok', 'a download counts')
  await server.restart({ settings: { backupDir: MAIN } })
  await server.request('POST', '/backups')
  t.match(await verdict(server, 'backup'), /The backup failed/)
})

t.test('little disk, which also raises an alert until there is room', { skip: smallDiskMissing }, async (t) => {
  const dataDir = await smallDisk(t, 20)
  const server = await startTestServer(t, { settings: { dataDir } })
  t.equal(await verdict(server, 'disk'), 'ok')
  const [{ freeBytes }] = (await server.ok('GET', '/backups')).disks
  writeFileSync(join(dataDir, 'ballast'), Buffer.alloc(freeBytes - 3_000_000))
  t.match(await verdict(server, 'disk'), /^Only [\d.]+ MB of 21 MB is free in .* Make room.*$/)
  await server.clock.advance(5 * MINUTE)
  t.match(await alertWith(server, 'firing'), { code: 'disk_low', message: /Make room/ })
  await server.clock.advance(5 * MINUTE)
  await verdict(server, 'disk')
  rmSync(join(dataDir, 'ballast'))
  await server.clock.advance(5 * MINUTE)
  await alertWith(server, 'resolved')
  t.match(await server.ok('GET', '/alerts'), { length: 1, 0: { count: 1 } })
})

t.test("slow writes, and Redis's settings", needs('Redis'), async (t) => {
  const { url, port } = await startRedis(t)
  const link = await startLink(t, port)
  const server = await startTestServer(t, { settings: { redisUrl: `redis://127.0.0.1:${link.port}` } })
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  await redis.config('SET', 'appendonly', 'yes', 'appendfsync', 'always')
  t.equal(await verdict(server, 'redis'), 'ok')
  await redis.config('SET', 'appendfsync', 'no', 'maxmemory-policy', 'allkeys-lru')
  t.match(await verdict(server, 'redis'), /Set "appendfsync always"\n.*Set "maxmemory-policy noeviction"/)
  await until(
    () => verdict(server, 'sync'),
    (found) => found === 'ok',
  )
  link.fault = (chunk) => chunk.includes('meta/probe') && link.holdRepliesUntil(sleep(110))
  t.match(await verdict(server, 'sync'), /A write takes \d{3,}\.\d ms.*Check Redis's disk/)
})

t.test('a wrong clock', async (t) => {
  const server = await startTestServer(t)
  const now = server.clock.now()
  t.equal(await verdict(server, 'clock', `time=${now + 5000}`), 'ok')
  t.match(await verdict(server, 'clock', `time=${now + HOUR}`), /3600 s behind this machine's.*set-ntp/)
  timeServiceSays('no')
  t.match(await verdict(server, 'clock'), /No time service/)
  timeServiceSays('yes')
  await server.clock.jump(-now + DAY)
  t.match(await verdict(server, 'clock'), /shows 1970-01-02/)
})

t.test("another node's wrong clock", needs('Redis'), async (t) => {
  const { a } = await startCuttable(t, ['a', 'b'], (name) => ({ aheadMs: name === 'b' ? 2 * MINUTE : 0 }))
  t.match(await verdict(a, 'clock'), /node on .* is 120 s ahead of this node's/)
})

t.test("a certificate that lacks the host's address", async (t) => {
  const server = await startTestServer(t)
  process.env.container = 'podman'
  t.teardown(() => delete process.env.container)
  t.match(await verdict(server, 'certificate'), /container cannot see.*SIGNALBOX_TLS_NAMES/)
  await server.restart({ settings: { tlsNames: ['192.0.2.7'] } })
  t.equal(await verdict(server, 'certificate'), 'ok')
  t.equal((await server.request('GET', '/doctor?names=192.168.1')).status, 400)
  await server.restart({ settings: await ownCertificate(['192.0.2.7'], server.clock.now() + 90 * DAY) })
  t.match(await verdict(server, 'certificate'), /is for 192\.0\.2\.7, and lacks this host's address/)
  t.equal(await verdict(server, 'certificate', 'names=192.0.2.7'), 'ok')
})

t.test('a certificate that expires, which also raises an alert until it is replaced', async (t) => {
  const [folder, now] = [scratchFolder(), Date.UTC(2027, 2)]
  const server = await startTestServer(t, { now, settings: await ownCertificate(['a.test'], now + 8 * DAY, folder) })
  t.equal(await verdict(server, 'certificate'), 'ok')
  await server.clock.advance(2 * DAY)
  t.match(await verdict(server, 'certificate'), /expires at 2027-03-09/)
  t.match(await alertWith(server, 'firing'), { code: 'certificate_expiring', message: /Replace the files/ })
  await ownCertificate(['a.test'], now + 90 * DAY, folder)
  await server.clock.advance(MINUTE)
  await server.log.seen(/has a new certificate/)
  await server.clock.advance(5 * MINUTE)
  await alertWith(server, 'resolved')
})

t.test('no channel, or a failing one', async (t) => {
  const server = await startTestServer(t, { settings: { backupDir: MAIN } })
  await addChannel(server, 'rules-only', false)
  t.match(await verdict(server, 'channels'), /nobody is told/)
  await addChannel(server, 'phone', true)
  t.equal(await verdict(server, 'channels'), 'ok')
  await server.request('POST', '/backups')
  await until(
    () => server.clock.advance(MINUTE).then(() => server.ok('GET', '/channels/phone')),
    ({ failing }) => failing,
  )
  t.match(await verdict(server, 'channels'), /channel phone is failing/)
})

t.test('devices that are being refused', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('pump')
  await server.tryConnect({ as: { id: 'pump', token: 'wrong' } })
  t.match(await verdict(server, 'logins'), /^pump at 127\.0\.0\.1 was refused in the last hour\. \w.*\. \w/)
  await server.clock.advance(HOUR)
  t.equal(await verdict(server, 'logins'), 'ok')
})
