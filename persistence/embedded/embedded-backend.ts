import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { messageOf, SetupError } from '../../common/errors.js'
import {
  type Backend,
  type Entry,
  PAGE_BYTES,
  type RangePage,
  type RangeQuery,
  type Span,
  StoreFull,
} from '../backend.js'
import type { Write } from '../change.js'
import { unwritableFolder } from '../data-folder.js'
import { type Database, openDatabase, UNMAP_AFTER_BYTES, writeBatch } from './database.js'
import { damageOf } from './file-check.js'
import { Reserve } from './reserve.js'
import { DATA_FILE, storePath, takeStoreFolder } from './store-folder.js'
import { readSnapshot, replaceEntries } from './whole-store.js'

const EMPTY = Buffer.alloc(0)
const FIRST_RELEASE_BYTES = 64 * 1024

/** What a batch will leave under a key. A counter is kept as a number until it is written. */
interface Outcome {
  value: Buffer | string | number | undefined
  version: number
}

/** LMDB in the data folder, for one process. */
export class EmbeddedBackend implements Backend {
  readonly kind = 'embedded'
  readonly #path: string
  readonly #unlock: () => Promise<void>
  readonly #snapshots = new Set<() => void>()
  readonly #reserve: Reserve | undefined
  #needsRefill = false
  #isWriting = false
  #opened: Database | undefined
  #unmapping: Promise<void> | undefined
  #bytesSinceMapping = 0
  #isClosed = false

  static async open(folder: string, { hasReserve = true } = {}): Promise<EmbeddedBackend> {
    const unlock = await takeStoreFolder(folder)
    try {
      const path = storePath(folder)
      const file = join(path, DATA_FILE)
      // A first start that is killed must not leave half a file, which would pass for damage.
      if (!existsSync(file)) await replaceEntries(path, [])
      const damage = damageOf(file)
      if (damage) {
        throw new SetupError(
          `The store ${file} is damaged: ${damage}. Load a backup with "signalbox restore <file> --force", or move the file away to start with no data`,
        )
      }
      const reserve = hasReserve ? new Reserve(path) : undefined
      const backend = new EmbeddedBackend(path, unlock, reserve)
      await reserve?.fill()
      return backend
    } catch (error) {
      await unlock()
      throw error instanceof SetupError ? error : unwritableFolder(folder, error)
    }
  }

  private constructor(path: string, unlock: () => Promise<void>, reserve: Reserve | undefined) {
    this.#path = path
    this.#opened = openDatabase(path)
    this.#unlock = unlock
    this.#reserve = reserve
  }

  get #db(): Database {
    if (this.#isClosed) throw new Error('it has been closed')
    this.#opened ??= openDatabase(this.#path)
    return this.#opened
  }

  async get(key: string): Promise<Entry | undefined> {
    while (this.#unmapping) await this.#unmapping
    const found = this.#db.getEntry(key)
    return found && { key, value: found.value as Buffer, version: found.version ?? 0 }
  }

  async range({ from, to, limit, offset = 0, reverse = false, keysOnly }: RangeQuery): Promise<RangePage> {
    while (this.#unmapping) await this.#unmapping
    const bounds = reverse
      ? { start: to, end: from, exclusiveStart: true, inclusiveEnd: true }
      : { start: from, end: to }
    const options = { ...bounds, reverse, offset, limit }
    const entries: Entry[] = []
    let bytes = 0
    if (keysOnly) {
      for (const key of this.#db.getKeys(options)) entries.push({ key, value: EMPTY, version: 0 })
    } else {
      for (const { key, value, version = 0 } of this.#db.getRange({ ...options, versions: true })) {
        entries.push({ key, value: value as Buffer, version })
        bytes += value.length
        if (bytes > PAGE_BYTES) break
      }
    }
    return { entries, more: entries.length === limit || bytes > PAGE_BYTES }
  }

  async count({ from, to }: Span): Promise<number> {
    while (this.#unmapping) await this.#unmapping
    return this.#db.getKeysCount({ start: from, end: to })
  }

  async write(commits: readonly (readonly Write[])[], useReserve = false): Promise<number[]> {
    if (this.#needsRefill && !useReserve) {
      this.#needsRefill = false
      await this.#reserve?.fill()
    }
    if (this.#bytesSinceMapping > UNMAP_AFTER_BYTES) await this.unmap()
    while (this.#unmapping) await this.#unmapping
    // One process has the folder and one batch is under way, so what is checked here still holds at the commit.
    const outcomes = new Map<string, Outcome>()
    const conflicts: number[] = []
    commits.forEach((writes, index) => {
      if (writes.every((write) => this.#passes(write, outcomes))) {
        for (const write of writes) outcomes.set(write.key, this.#outcomeOf(write, outcomes))
      } else {
        conflicts.push(index)
      }
    })
    this.#isWriting = true
    try {
      await this.#store(outcomes, useReserve)
    } finally {
      this.#isWriting = false
    }
    return conflicts
  }

  async *snapshot(): AsyncGenerator<Entry[]> {
    while (this.#unmapping) await this.#unmapping
    yield* readSnapshot(this.#db, this.#snapshots)
  }

  /** Nothing else may use the store meanwhile. */
  async replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    for (const release of this.#snapshots) release()
    await this.unmap()
    await replaceEntries(this.#path, pages)
  }

  onLost(): void {}

  async close(): Promise<void> {
    if (this.#isClosed) return
    for (const release of this.#snapshots) release()
    this.#isClosed = true
    await this.#unmapping
    await this.#opened?.close()
    await this.#unlock()
  }

  /** Closes the file until its next use, unless a write or a snapshot is under way. */
  async unmap(): Promise<void> {
    if (this.#isWriting || this.#snapshots.size > 0) return
    this.#bytesSinceMapping = 0
    this.#unmapping ??= this.#opened?.close().finally(() => {
      this.#opened = undefined
      this.#unmapping = undefined
    })
    await this.#unmapping
  }

  /** The reserve goes in small steps, since what the file has once taken it never gives back. */
  async #store(outcomes: Map<string, Outcome>, useReserve: boolean): Promise<void> {
    for (let step = FIRST_RELEASE_BYTES; ; step *= 2) {
      const db = this.#db
      try {
        return await writeBatch(db, () => {
          for (const [key, { value, version }] of outcomes) {
            this.#bytesSinceMapping += key.length + (typeof value === 'number' ? 0 : (value?.length ?? 0))
            if (value === undefined || value === 0) void db.remove(key)
            else void db.put(key, typeof value === 'number' ? String(value) : value, version)
          }
        })
      } catch (error) {
        this.#needsRefill = true
        if (useReserve && this.#reserve?.release(step)) continue
        // LMDB reports a write that only partly fitted as an I/O error.
        throw new StoreFull((await this.#reserve?.isDiskFull()) ? 'No space left on device' : messageOf(error))
      }
    }
  }

  #passes({ key, expect }: Write, outcomes: Map<string, Outcome>): boolean {
    if (expect === undefined) return true
    const pending = outcomes.get(key)
    if (pending) return pending.version === expect
    return expect === 0 ? !this.#db.doesExist(key) : this.#db.doesExist(key, expect)
  }

  #outcomeOf({ key, value, expect, add }: Write, outcomes: Map<string, Outcome>): Outcome {
    if (add === undefined) return { value, version: value === undefined ? 0 : (expect ?? 0) + 1 }
    const current = outcomes.has(key) ? outcomes.get(key)?.value : this.#db.get(key)
    return { value: Number(current ?? 0) + add, version: 1 }
  }
}
