import { randomUUID } from 'node:crypto'
import type { Redis } from 'ioredis'
import { MINUTE } from '../../common/clock.js'
import { type Entry, PAGE_ENTRIES, type RangePage, type RangeQuery } from '../backend.js'
import { EVERYTHING, keyAfter } from '../keys.js'
import { OWNER_KEY } from './claim.js'

/** The hash and the sorted set that make up one data set. */
export type DataKeys = readonly [records: string, index: string]

/** A copy that a crash left behind goes by itself, this long after its last use. */
const COPY_LIFE_MS = 5 * MINUTE

/** KEYS: records, their copy. ARGV: the copy's life. Returns the number of entries. */
const COPY_SCRIPT = `
redis.call('COPY', KEYS[1], KEYS[2])
redis.call('PEXPIRE', KEYS[2], ARGV[1])
return redis.call('HLEN', KEYS[1])
`

/** KEYS: records, index. ARGV: their life, a cursor. Adds some more keys to the index, and returns the next cursor. */
const INDEX_SCRIPT = `
local cursor, fields = unpack(redis.call('HSCAN', KEYS[1], ARGV[2], 'COUNT', ${PAGE_ENTRIES}))
for n = 1, #fields, 2 do redis.call('ZADD', KEYS[2], 0, fields[n]) end
for n = 1, 2 do redis.call('PEXPIRE', KEYS[n], ARGV[1]) end
return cursor
`

/** KEYS: records, index. ARGV: their life, then key, record, …. */
const STAGE_SCRIPT = `
for n = 2, #ARGV, 2 do
  redis.call('HSET', KEYS[1], ARGV[n], ARGV[n + 1])
  redis.call('ZADD', KEYS[2], 0, ARGV[n])
end
for n = 1, 2 do redis.call('PEXPIRE', KEYS[n], ARGV[1]) end
`

/** KEYS: records, index, their replacements, owner. ARGV: this process's claim, the number of entries. */
const SWAP_SCRIPT = `
if redis.call('GET', KEYS[5]) ~= ARGV[1] then return redis.error_reply('a Signalbox server has taken over this Redis') end
local count = tonumber(ARGV[2])
if redis.call('HLEN', KEYS[3]) ~= count or redis.call('ZCARD', KEYS[4]) ~= count then
  return redis.error_reply('some of the new data was lost before it was complete')
end
redis.call('UNLINK', KEYS[1], KEYS[2])
if count == 0 then return end
for n = 1, 2 do
  redis.call('RENAME', KEYS[n + 2], KEYS[n])
  redis.call('PERSIST', KEYS[n])
end
`

function copyKeys(): DataKeys {
  const name = `signalbox:copy:${randomUUID()}`
  return [`${name}:records`, `${name}:index`]
}

/** Redis has no transaction that outlasts a call, so this reads from a copy that it makes in one step. */
export async function* readSnapshot(
  redis: Redis,
  live: DataKeys,
  range: (query: RangeQuery, keys: DataKeys) => Promise<RangePage>,
): AsyncGenerator<Entry[]> {
  const copy = copyKeys()
  try {
    let left = Number(await redis.eval(COPY_SCRIPT, 2, live[0], copy[0], COPY_LIFE_MS))
    // Copying the index as well would hold Redis up several times as long.
    let cursor = '0'
    do cursor = String(await redis.eval(INDEX_SCRIPT, 2, ...copy, COPY_LIFE_MS, cursor))
    while (cursor !== '0')
    for (let { from } = EVERYTHING; left > 0; ) {
      const [{ entries }] = await Promise.all([
        range({ ...EVERYTHING, from, limit: PAGE_ENTRIES }, copy),
        ...copy.map((key) => redis.pexpire(key, COPY_LIFE_MS)),
      ])
      const last = entries.at(-1)
      if (!last) throw new Error('Redis lost the copy that was being read')
      yield entries
      left -= entries.length
      from = keyAfter(last.key)
    }
  } finally {
    await redis.unlink(...copy).catch(() => {})
  }
}

/** Builds the new data beside the old, and then exchanges the two in one step. */
export async function replaceEntries(
  redis: Redis,
  live: DataKeys,
  claim: string,
  pages: AsyncIterable<Entry[]>,
): Promise<void> {
  const staged = copyKeys()
  let count = 0
  try {
    for await (const entries of pages) {
      const fields = entries.flatMap(({ key, value, version }) => [
        key,
        Buffer.concat([Buffer.from(`${version}:`), value]),
      ])
      await redis.eval(STAGE_SCRIPT, 2, ...staged, COPY_LIFE_MS, ...fields)
      count += entries.length
    }
    await redis.eval(SWAP_SCRIPT, 5, ...live, ...staged, OWNER_KEY, claim, count)
  } finally {
    await redis.unlink(...staged).catch(() => {})
  }
}
