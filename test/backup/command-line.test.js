import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createServer, get } from 'node:http'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import t from 'tap'
import { decodeBackup, encodeBackup } from '../../dist/persistence/backup/file-format.js'
import { FORMAT_VERSION } from '../../dist/persistence/migrations.js'
import { scratchFolder } from '../support/folders.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'
import { backUp, entriesOf, KINDS, needs, newPlace, restoreInto, withBackend } from './support.js'

const cwd = scratchFolder()
const server = await startTestServer(t, { settings: { dataDir: join(cwd, 'data') } })
await server.addDevice('pump')
const file = await backUp(server)
const bytes = readFileSync(file)
const read = async (content) => entriesOf((await decodeBackup(Readable.from([content]))).pages)

function signalbox(args, input) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...args], { cwd, env: {} }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    ).stdin.end(input)
  })
}

t.test('backup writes a private file, and restore loads it and says what to do next', async (t) => {
  const { stdout } = await signalbox(['backup'])
  const [saved] = /\S+signalbox-\d{8}T\d{6}Z\.backup/.exec(stdout)
  t.equal(statSync(saved).mode & 0o777, 0o600)
  t.match(await signalbox(['restore', '-', '--data-dir', 'copy'], readFileSync(saved)), {
    status: 0,
    stdout: /Restored \d+ records.*open commands cancelled: 0.*admin-token reset/s,
  })
  const copy = await startTestServer(t, { settings: { dataDir: join(cwd, 'copy'), adminToken: undefined } })
  t.match(await copy.ok('GET', '/devices'), [{ id: 'pump' }])
})

t.test('only an admin gets a backup', async (t) => {
  const { token } = await server.addUser('olga', 'operator')
  t.equal((await server.request('GET', '/backup', undefined, { token })).status, 403)
  t.match(await server.ok('GET', '/audit?actor=olga'), [{ action: 'backup.create', outcome: 'refused' }])
})

t.test('a download that is cut off leaves the earlier file as it was, and no other', async (t) => {
  const cutting = createServer((_request, response) => response.write(bytes.subarray(0, -10), () => response.destroy()))
  await once(cutting.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => cutting.close())
  const folder = scratchFolder()
  writeFileSync(join(folder, 'nightly'), 'earlier')
  const url = `http://127.0.0.1:${cutting.address().port}`
  await t.rejects(backUp({ url }, join(folder, 'nightly')), /ended before the backup was complete/)
  t.same(readdirSync(folder), ['nightly'])
  t.equal(readFileSync(join(folder, 'nightly'), 'utf8'), 'earlier')
})

t.test('any changed, missing or added byte is noticed', async (t) => {
  const entry = (key) => ({ key, value: Buffer.from('value'), version: 3 })
  const whole = await buffer(encodeBackup({ format: 1 }, [[entry('a')], [entry('b')]]))
  t.same(await read(whole), [entry('a'), entry('b')])
  const variants = [...whole.keys()].flatMap((at) => [
    whole.map((byte, index) => (index === at ? byte ^ 1 : byte)),
    whole.subarray(0, at),
  ])
  const outcomes = await Promise.allSettled([...variants, Buffer.concat([whole, Buffer.of(0)])].map(read))
  t.same([...new Set(outcomes.map(({ reason }) => reason?.constructor.name))], ['SetupError'])
})

t.test('a bad file does not even make the data folder', async (t) => {
  const dataDir = join(cwd, 'never')
  const refuses = (content, message) => t.rejects(restoreInto({ dataDir }, Readable.from([content])), message)
  await refuses(bytes.subarray(0, -1), /incomplete/)
  await refuses(Buffer.from('{"some": "other file"}'), /not a Signalbox backup/)
  await refuses(Buffer.from('signalbox backup 002\n'), /newer format/)
  await refuses(
    await buffer(encodeBackup({ format: FORMAT_VERSION + 1, release: '9.0.0' }, [])),
    /newer format, from Signalbox 9\.0\.0/,
  )
  t.notOk(existsSync(dataDir))
})

for (const kind of KINDS) {
  t.test(`data is replaced only with force, a good file and no server (${kind})`, needs(kind), async (t) => {
    const place = await newPlace(t, kind)
    const other = await startTestServer(t, { settings: { ...place, cluster: kind === 'Redis' } })
    await other.addDevice('fan')
    await t.rejects(restoreInto(other.settings, file, { force: true }), /Another Signalbox server/)
    await other.stop()
    const stored = () => withBackend(place, (backend) => entriesOf(backend.snapshot()))
    const before = await stored()
    await t.rejects(restoreInto(place, file), /add --force/)
    const damaged = bytes.map((byte, index) => (index === bytes.length - 100 ? ~byte : byte))
    await t.rejects(restoreInto(place, Readable.from([damaged]), { force: true }), /damaged/)
    t.same(await stored(), before)
    t.match(await restoreInto(place, file, { force: true }), { hasAdminToken: true })
    await other.start()
    t.same(
      (await other.ok('GET', '/devices')).map(({ id }) => id),
      ['pump'],
    )
  })
}

t.test('a slow backup holds up no writes and shows none, and one that is abandoned makes way', async (t) => {
  const publisher = await server.connect()
  const retainAll = (payload) =>
    Promise.all(Array.from({ length: 24 }, (_, index) => publisher.publish(`big/${index}`, payload, { retain: true })))
  // More than the sockets can buffer.
  await retainAll(Buffer.alloc(1024 * 1024, 'x'))
  const headers = { authorization: `Bearer ${ADMIN.token}` }
  const begin = async () => (await once(get(`${server.url}/backup`, { headers, agent: false }), 'response'))[0]
  const abandoned = await begin()
  t.equal((await server.request('GET', '/backup')).status, 409)
  abandoned.destroy()
  let slow = await begin()
  while (slow.statusCode === 409) slow = await begin()
  await retainAll('small')
  const retained = (await entriesOf((await decodeBackup(slow)).pages)).filter(({ key }) => key.startsWith('retained/'))
  t.equal(retained.filter(({ value }) => value.length > 1024 * 1024).length, 24)
})
