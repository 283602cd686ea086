import { randomUUID } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { downloadTo } from '../../dist/cli/backup/download.js'
import { ApiClient } from '../../dist/common/api-client.js'
import { openBackend } from '../../dist/persistence/open-store.js'
import { linkToRedis, RedisBackend } from '../../dist/persistence/redis/redis-backend.js'
import { restore } from '../../dist/server/restore/restore.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { until } from '../router/commands/bench.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { ADMIN } from '../support/server.js'

export const KINDS = ['embedded', 'Redis']

export function needs(...kinds) {
  return { skip: kinds.includes('Redis') && redisMissing }
}

/** The settings of a store that has never been used. */
export async function newPlace(t, kind) {
  return { dataDir: scratchFolder(), redisUrl: kind === 'Redis' ? (await startRedis(t)).url : undefined }
}

export async function backUp({ url }, place = scratchFolder()) {
  return (await downloadTo(new ApiClient({ url, token: ADMIN.token }), place)).file
}

/** `source` is a file's name or its chunks. */
export function restoreInto(place, source, { clock = new FakeClock(), ...options } = {}) {
  const chunks = typeof source === 'string' ? createReadStream(source) : source
  return restore(chunks, { settings: resolveSettings(place), clock, log: new TestLog(), ...options })
}

async function sharedBackend(options) {
  return new RedisBackend(await linkToRedis(options.redisUrl, options, true), `writer:${randomUUID()}`)
}

export async function withBackend(place, use) {
  const options = { ...place, log: new TestLog() }
  const backend = await (place.cluster ? sharedBackend(options) : openBackend(options))
  try {
    return await use(backend)
  } finally {
    await backend.close()
  }
}

export async function entriesOf(pages) {
  const entries = []
  for await (const page of pages) entries.push(...page)
  return entries
}

/** Waits for the newest alert to have that status. */
export async function alertWith(server, status) {
  const [alert] = await until(
    () => server.ok('GET', '/alerts'),
    ([newest]) => newest?.status === status,
  )
  return alert
}
