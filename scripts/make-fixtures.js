import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import os from 'node:os'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { Redis } from 'ioredis'
import { FORMAT_VERSION } from '../dist/persistence/migrations.js'
import { backUp } from '../test/backup/support.js'
import { fillDataSet } from '../test/support/data-set.js'
import { startRedis } from '../test/support/redis.js'
import { startTestServer } from '../test/support/server.js'
import { ROOT } from './lib/run.js'

// Run once for each new format, after a build. The keys and tokens in what it writes are for tests only.

const folder = join(ROOT, `test/fixtures/format-${FORMAT_VERSION}`)
if (existsSync(folder)) throw new Error(`${folder} exists. Later releases are held to it, so it is never made again`)
mkdirSync(folder, { recursive: true })

// The server's certificate and its claim on Redis would otherwise name the machine that ran this.
Object.assign(os, { hostname: () => 'fixture', networkInterfaces: () => ({}) })
syncBuiltinESMExports()

const teardowns = []
const t = { teardown: (step) => teardowns.unshift(step) }

async function filledServer(name, settings) {
  const server = await startTestServer(t, { settings })
  writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(await fillDataSet(server), null, 2)}\n`)
  return server
}

try {
  const embedded = await filledServer('embedded')
  await backUp(embedded, join(folder, 'embedded.backup'))
  await embedded.stop()
  const store = readFileSync(join(embedded.settings.dataDir, 'store/data.mdb'))
  writeFileSync(join(folder, 'data.mdb.gz'), gzipSync(store))

  const { url, dir } = await startRedis(t)
  await (await filledServer('redis', { redisUrl: url })).stop()
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  await redis.save()
  copyFileSync(join(dir, 'dump.rdb'), join(folder, 'dump.rdb'))
} finally {
  for (const step of teardowns) await step()
}
