import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { ProgressBar } from '../../dist/cli/backup/progress-bar.js'
import { encodeBackup } from '../../dist/persistence/backup/file-format.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'
import { backUp, KINDS, needs, newPlace, restoreInto } from './support.js'

t.setTimeout(120_000)

const COMMANDS = 340
const payload = { data: 'x'.repeat(500_000) }
const source = await startTestServer(t)
await source.addDevice('pump')
const small = await backUp(source)
for (let count = 0; count < COMMANDS; count += 20)
  await Promise.all(Array.from({ length: 20 }, () => source.ok('POST', '/devices/pump/commands/load', payload)))
const large = await backUp(source, scratchFolder())
await source.stop()

const filesIn = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name))
const workingCopies = (folder) => filesIn(folder).filter((name) => /signalbox-restore-.*data\.mdb$/.test(name))
const deviceIds = async (server) => (await server.ok('GET', '/devices')).map(({ id }) => id)

async function placeWithFan(t, kind) {
  const server = await startTestServer(t, { settings: await newPlace(t, kind) })
  await server.addDevice('fan')
  await server.stop()
  return server
}

for (const kind of KINDS) {
  t.test(`170 MB of open commands are called off, and all else is kept (${kind})`, needs(kind), async (t) => {
    const place = await newPlace(t, kind)
    t.match(await restoreInto(place, large), { calledOff: { commands: COMMANDS } })
    t.same(workingCopies(place.dataDir), [])
    const server = await startTestServer(t, { settings: place })
    t.same(await deviceIds(server), ['pump'])
    t.equal(server.caPem, source.caPem)
    const { headers, body } = await server.request('GET', '/commands?status=cancelled&limit=1')
    t.equal(Number(headers['x-total-count']), COMMANDS)
    t.ok(body[0].payload.data === payload.data)
  })

  t.test(`a working copy that loses its data replaces nothing (${kind})`, needs(kind), async (t) => {
    const server = await placeWithFan(t, kind)
    const onProgress = ({ step }) => step === 'Preparing' && rmSync(workingCopies(server.settings.dataDir)[0])
    await t.rejects(restoreInto(server.settings, small, { force: true, onProgress }), /does not hold what was written/)
    const empty = Readable.from(encodeBackup({ format: 1 }, []))
    await t.rejects(restoreInto(server.settings, empty, { force: true }), /holds no records/)
    t.same(await deviceIds(await server.start()), ['fan'])
  })

  t.test(`a restore that is stopped or killed leaves the old data, and no copy (${kind})`, needs(kind), async (t) => {
    const server = await placeWithFan(t, kind)
    const { dataDir, redisUrl = '' } = server.settings
    const env = { SIGNALBOX_DATA_DIR: dataDir, SIGNALBOX_REDIS_URL: redisUrl }
    const isLoading = () => {
      try {
        return workingCopies(dataDir).some((name) => statSync(name).size > 200_000)
      } catch {
        return false
      }
    }
    for (const signal of ['SIGINT', 'SIGKILL']) {
      const child = spawn(process.execPath, [MAIN, 'restore', '-', '--force'], { env })
      child.stdin.on('error', () => {}).write(readFileSync(large).subarray(0, 6_000_000))
      while (!isLoading()) await sleep(10)
      child.kill(signal)
      await once(child, 'exit')
      t.equal(workingCopies(dataDir).length > 0, signal === 'SIGKILL')
    }
    t.same(await deviceIds(await server.start()), ['fan'])
    t.same(workingCopies(dataDir), [], 'the start removes what the kill left')
  })
}

t.test('progress is drawn on a terminal, and nowhere else', async (t) => {
  const drawn = async (isTTY) => {
    const parts = []
    const bar = new ProgressBar({ isTTY, columns: 80, write: (part) => parts.push(part) })
    const options = { bytes: statSync(small).size, onProgress: (progress) => bar.show(progress) }
    await restoreInto(await newPlace(t, 'embedded'), small, options)
    bar.clear()
    return parts.join('')
  }
  t.match(await drawn(true), /Reading +\[#{24}\] 100%.*Checking +\[#{24}\] 100% \d+ records/s)
  t.equal(await drawn(false), '')
})
