import { mkdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { type Entry, PAGE_BYTES, PAGE_ENTRIES } from '../backend.js'
import { EVERYTHING, keyAfter } from '../keys.js'
import { type Database, openDatabase, UNMAP_AFTER_BYTES, writeBatch } from './database.js'
import { moveDatabase, SCRATCH_PREFIX } from './store-folder.js'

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

/**
 * Builds a new file beside the closed database at `path`, and then puts it in its place. One transaction in the old
 * file would keep all its pages in memory.
 */
export async function replaceEntries(path: string, pages: AsyncIterable<Entry[]> | Entry[][]): Promise<void> {
  const draft = join(path, `${SCRATCH_PREFIX}draft`)
  await mkdir(draft, { mode: 0o700 })
  try {
    await fill(draft, pages)
    await moveDatabase(draft, path)
  } finally {
    await rm(draft, { recursive: true, force: true })
  }
}

async function fill(path: string, pages: AsyncIterable<Entry[]> | Entry[][]): Promise<void> {
  let db = openDatabase(path, { noSync: true })
  let bytes = 0
  try {
    for await (const entries of pages) {
      await writeBatch(db, () => {
        for (const { key, value, version } of entries) {
          void db.put(key, value, version)
          bytes += key.length + value.length
        }
      })
      if (bytes <= UNMAP_AFTER_BYTES) continue
      bytes = 0
      await db.close()
      db = openDatabase(path, { noSync: true })
    }
  } finally {
    await db.close()
  }
}
