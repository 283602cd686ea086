import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import os from 'node:os'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { Redis } from 'ioredis'
import { FORMAT_VERSION } from '../dist/persistence/migrations.js'
import { backUp } from '../test/backup/support.js'
import { fillDataSet2, START } from '../test/support/data-set-2.js'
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
  const server = await startTestServer(t, { settings, now: START })
  writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(await fillDataSet2(t, server), null, 2)}\n`)
  return server
}

function keepStoreFile({ settings }, name, as) {
  writeFileSync(join(folder, as), gzipSync(readFileSync(join(settings.dataDir, 'store', name))))
}

try {
  const embedded = await filledServer('embedded')
  await backUp(embedded, join(folder, 'embedded.backup'))
  await embedded.stop()
  keepStoreFile(embedded, 'data.mdb', 'data.mdb.gz')

  // Copied in one turn from an idle server, the files are as a kill leaves them: the latest writes are in the journal.
  const killed = await filledServer('killed')
  for (const name of ['data.mdb', 'journal-0', 'journal-1']) keepStoreFile(killed, name, `killed-${name}.gz`)

  const { url, dir } = await startRedis(t)
  await (await filledServer('redis', { redisUrl: url })).stop()
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  await redis.save()
  copyFileSync(join(dir, 'dump.rdb'), join(folder, 'dump.rdb'))
} finally {
  for (const step of teardowns) await step()
}
