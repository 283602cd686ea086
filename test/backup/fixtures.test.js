import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gunzipSync } from 'node:zlib'
import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { findDataSet } from '../support/data-set.js'
import { findDataSet2, startPeers } from '../support/data-set-2.js'
import { scratchFolder } from '../support/folders.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { needs, restoreInto } from './support.js'

// If one of these fails, users' data would not open either. Mend the code or add a migration; leave the fixtures alone.

const FOLDER = fileURLToPath(new URL('../fixtures', import.meta.url))
const pathOf = (format, name) => join(FOLDER, `format-${format}`, name)
const read = (format, name) => readFileSync(pathOf(format, name))

async function opensWhole(t, settings, format, factsFile) {
  const facts = JSON.parse(read(format, factsFile))
  const peers = format > 1 && (await startPeers(t, facts))
  const server = await startTestServer(t, { settings: { ...settings, adminToken: undefined }, now: facts.now })
  await (format > 1 ? findDataSet2(t, server, facts, peers) : findDataSet(t, server, facts))
  for (const [path, fields] of [
    ['/commands', ['deviceId', 'type', 'status']],
    ['/audit', ['actor', 'action', 'target']],
  ]) {
    const all = await server.ok('GET', `${path}?limit=1000`)
    const filters = all.flatMap((record) => fields.map((field) => `${field}=${encodeURIComponent(record[field])}`))
    // A command that was on its way is being queued again.
    for (const filter of new Set(filters.filter((each) => !/^status=(sent|queued)$/.test(each)))) {
      const found = await server.ok('GET', `${path}?limit=1000&${filter}`)
      if (found.length !== filters.filter((each) => each === filter).length)
        t.fail(`${path}?${filter} finds ${found.length}`)
    }
    t.ok(all.length > 1, `each filter of ${path} finds its records`)
  }
  const setup = await server.ok('GET', '/setup?format=json')
  t.strictSame((await server.ok('POST', '/setup', { setup, prune: true })).changes, [], 'its export matches it')
  if (format < 2) return
  const hours = () => server.ok('GET', `/devices/boiler/telemetry?step=hour&from=${facts.now - DAY}&to=${facts.now}`)
  const before = await hours()
  await server.restart({ downFor: 40 * DAY })
  t.strictSame([await hours(), before.series.temp.length], [before, 3], 'its history lives on as hourly summaries')
}

const otherLayout = !['x64', 'arm64'].includes(process.arch) && "LMDB's file is for 64-bit little-endian machines"

function unpack(format, names, prefix = '') {
  const dataDir = scratchFolder()
  mkdirSync(join(dataDir, 'store'))
  for (const name of names) writeFileSync(join(dataDir, 'store', name), gunzipSync(read(format, `${prefix}${name}.gz`)))
  return { dataDir }
}

for (const format of [1, 2]) {
  t.test(`an embedded store in format ${format} opens whole`, { skip: otherLayout }, (t) =>
    opensWhole(t, unpack(format, ['data.mdb']), format, 'embedded.json'),
  )

  t.test(`a Redis in format ${format} opens whole`, needs('Redis'), async (t) => {
    const dir = scratchFolder()
    writeFileSync(join(dir, 'dump.rdb'), read(format, 'dump.rdb'))
    const { url } = await startRedis(t, { args: ['--dir', dir, '--appendonly', 'no'] })
    await opensWhole(t, { redisUrl: url }, format, 'redis.json')
  })

  t.test(`a backup in format ${format} restores whole`, async (t) => {
    const place = { dataDir: scratchFolder() }
    await restoreInto(place, pathOf(format, 'embedded.backup'), { resume: true })
    await opensWhole(t, place, format, 'embedded.json')
  })
}

t.test('an embedded store in format 2 opens whole after a kill', { skip: otherLayout }, (t) =>
  opensWhole(t, unpack(2, ['data.mdb', 'journal-0', 'journal-1'], 'killed-'), 2, 'killed.json'),
)
