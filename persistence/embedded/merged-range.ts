import type { Entry, RangeQuery } from '../backend.js'
import type { RecentWrites } from './recent-writes.js'
import type { Update } from './updates.js'

const EMPTY = Buffer.alloc(0)

interface Database {
  entries(query: RangeQuery): Iterable<Entry>
}

export function entryOf({ key, value, version }: Update, keysOnly = false): Entry | undefined {
  if (value === undefined) return undefined
  return keysOnly ? { key, value: EMPTY, version: 0 } : { key, value: Buffer.from(value), version }
}

/** A range of the database as the recent writes have left it. The caller stops at the limit. */
export function* mergedRange(query: RangeQuery, recent: RecentWrites, database: Database): Generator<Entry> {
  const keys = recent.keysIn(query)
  if (keys.length === 0) return yield* database.entries(query)
  let { offset = 0 } = query
  const stored = database.entries({ ...query, offset: 0, limit: offset + query.limit + keys.length })
  for (const next of interleaved(stored, query.reverse ? keys.reverse() : keys, query.reverse)) {
    const entry = typeof next === 'string' ? entryOf(recent.get(next) as Update, query.keysOnly) : next
    if (entry && offset-- <= 0) yield entry
  }
}

/** Both in one order. A key stands in for the stored entry that has it. */
function* interleaved(stored: Iterable<Entry>, keys: string[], reverse = false): Generator<Entry | string> {
  let next = 0
  for (const entry of stored) {
    const isBefore = (key: string): boolean => (reverse ? key > entry.key : key < entry.key)
    while (next < keys.length && isBefore(keys[next] as string)) yield keys[next++] as string
    yield keys[next] === entry.key ? (keys[next++] as string) : entry
  }
  while (next < keys.length) yield keys[next++] as string
}
