import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gunzipSync } from 'node:zlib'
import t from 'tap'
import { findDataSet } from '../support/data-set.js'
import { scratchFolder } from '../support/folders.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { needs, restoreInto } from './support.js'

// If one of these fails, users' data would not open either. Mend the code or add a migration; leave the fixtures alone.

const FOLDER = fileURLToPath(new URL('../fixtures/format-1', import.meta.url))
const read = (name) => readFileSync(join(FOLDER, name))

async function opensWhole(t, settings, factsFile) {
  const facts = JSON.parse(read(factsFile))
  const server = await startTestServer(t, { settings: { ...settings, adminToken: undefined }, now: facts.now })
  await findDataSet(t, server, facts)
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
}

const otherLayout = !['x64', 'arm64'].includes(process.arch) && "LMDB's file is for 64-bit little-endian machines"

t.test('an embedded store in format 1 opens whole', { skip: otherLayout }, async (t) => {
  const dataDir = scratchFolder()
  mkdirSync(join(dataDir, 'store'))
  writeFileSync(join(dataDir, 'store/data.mdb'), gunzipSync(read('data.mdb.gz')))
  await opensWhole(t, { dataDir }, 'embedded.json')
})

t.test('a Redis in format 1 opens whole', needs('Redis'), async (t) => {
  const dir = scratchFolder()
  writeFileSync(join(dir, 'dump.rdb'), read('dump.rdb'))
  const { url } = await startRedis(t, { args: ['--dir', dir, '--appendonly', 'no'] })
  await opensWhole(t, { redisUrl: url }, 'redis.json')
})

t.test('a backup in format 1 restores whole', async (t) => {
  const place = { dataDir: scratchFolder() }
  await restoreInto(place, join(FOLDER, 'embedded.backup'), { resume: true })
  await opensWhole(t, place, 'embedded.json')
})
