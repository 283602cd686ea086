import type { RootDatabase } from 'lmdb'
import { type Entry, PAGE_BYTES, PAGE_ENTRIES } from '../backend.js'
import { EVERYTHING, keyAfter } from '../keys.js'

type Database = RootDatabase<Buffer | string, string>

/** Reads through one transaction, which writers do not wait for. `open` holds its release, for closing the database. */
export async function* readSnapshot(db: Database, open: Set<() => void>): AsyncGenerator<Entry[]> {
  const transaction = db.useReadTransaction()
  const release = (): void => {
    if (open.delete(release)) transaction.done()
  }
  open.add(release)
  try {
    for (let start = EVERYTHING.from; ; ) {
      if (!open.has(release)) throw new Error('The store was closed')
      const entries: Entry[] = []
      let bytes = 0
      for (const { key, value, version = 0 } of db.getRange({ start, transaction, versions: true })) {
        entries.push({ key, value: value as Buffer, version })
        bytes += value.length
        if (bytes > PAGE_BYTES || entries.length === PAGE_ENTRIES) break
      }
      const last = entries.at(-1)
      if (!last) return
      yield entries
      start = keyAfter(last.key)
      // These reads never wait, so a fast reader would keep the server from all other work.
      await new Promise(setImmediate)
    }
  } finally {
    release()
  }
}

/** One transaction, which stays open until the callback settles. */
export async function replaceEntries(db: Database, pages: AsyncIterable<Entry[]>): Promise<void> {
  await db.transactionSync(async () => {
    db.clearSync()
    for await (const entries of pages) {
      for (const { key, value, version } of entries) db.putSync(key, value, version)
    }
  })
}
