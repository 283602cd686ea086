import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { messageOf, SetupError } from '../../common/errors.js'
import { runSliced } from '../../common/slices.js'
import {
  type Backend,
  type Entry,
  PAGE_BYTES,
  type RangePage,
  type RangeQuery,
  type Receipt,
  type Span,
  StoreFull,
} from '../backend.js'
import type { Write } from '../change.js'
import { unwritableFolder } from '../data-folder.js'
import { type Database, openDatabase, UNMAP_AFTER_BYTES, writeBatch } from './database.js'
import { damageOf } from './file-check.js'
import { Reserve } from './reserve.js'
import { DATA_FILE, damaged, journalPath, storePath, takeStoreFolder } from './store-folder.js'
import { resolveCommits, type Stored, type Update } from './updates.js'
import { readSnapshot, replaceEntries } from './whole-store.js'

const EMPTY = Buffer.alloc(0)
const FIRST_RELEASE_BYTES = 64 * 1024
/** After a burst of so many bytes and then so long a pause, the file is closed too. In real time, as it only frees memory. */
const BURST_BYTES = 1024 * 1024
const QUIET_MS = 1000

interface OpenOptions {
  hasReserve?: boolean
  check?(backend: EmbeddedBackend): Promise<void>
}

/** LMDB in the data folder, for one process. */
export class EmbeddedBackend implements Backend, Stored {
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
  #quiet: NodeJS.Timeout | undefined
  #isClosed = false

  /** `check` may read the database, and throw, before anything is written. */
  static async open(folder: string, { hasReserve = true, check }: OpenOptions = {}): Promise<EmbeddedBackend> {
    const unlock = await takeStoreFolder(folder)
    let backend: EmbeddedBackend | undefined
    try {
      const path = storePath(folder)
      const file = join(path, DATA_FILE)
      if (!existsSync(file)) {
        if ([0, 1].some((generation) => existsSync(journalPath(path, generation))))
          throw damaged(file, 'it is missing, though its journal is there', { isBeyondRepair: true })
        // A first start that is killed must not leave half a file, which would pass for damage.
        await replaceEntries(path, [])
      }
      const damage = damageOf(file)
      if (damage) throw damaged(file, damage)
      const reserve = hasReserve ? new Reserve(path) : undefined
      backend = new EmbeddedBackend(path, unlock, reserve)
      await check?.(backend)
      await reserve?.fill()
      return backend
    } catch (error) {
      await (backend ? backend.close() : unlock())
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

  /** Set while the file is being closed. The methods that do not return a promise must not be called until then. */
  get unmapping(): Promise<void> | undefined {
    return this.#unmapping
  }

  /** Lets others have a turn, and resolves when the file can be read. */
  readonly pause = async (): Promise<void> => {
    await nextTurn()
    while (this.#unmapping) await this.#unmapping
  }

  async get(key: string): Promise<Entry | undefined> {
    while (this.#unmapping) await this.#unmapping
    const found = this.#db.getEntry(key)
    return found && { key, value: found.value as Buffer, version: found.version ?? 0 }
  }

  async range(query: RangeQuery): Promise<RangePage> {
    while (this.#unmapping) await this.#unmapping
    return pageOf(this.entries(query), query.limit)
  }

  *entries({ from, to, limit, offset = 0, reverse = false, keysOnly }: RangeQuery): Generator<Entry> {
    const bounds = reverse
      ? { start: to, end: from, exclusiveStart: true, inclusiveEnd: true }
      : { start: from, end: to }
    const options = { ...bounds, reverse, offset, limit }
    if (keysOnly) {
      for (const key of this.#db.getKeys(options)) yield { key, value: EMPTY, version: 0 }
    } else {
      for (const { key, value, version = 0 } of this.#db.getRange({ ...options, versions: true })) {
        yield { key, value: value as Buffer, version }
      }
    }
  }

  hasVersion(key: string, version: number): boolean {
    return version === 0 ? !this.#db.doesExist(key) : this.#db.doesExist(key, version)
  }

  counter(key: string): number {
    return Number(this.#db.get(key) ?? 0)
  }

  async count(span: Span): Promise<number> {
    while (this.#unmapping) await this.#unmapping
    return this.countNow(span)
  }

  countNow({ from, to }: Span): number {
    return this.#db.getKeysCount({ start: from, end: to })
  }

  async write(commits: readonly (readonly Write[])[], useReserve = false): Promise<Receipt> {
    while (this.#unmapping) await this.#unmapping
    const { updates, ...receipt } = await runSliced(resolveCommits(commits, this), this.pause)
    await this.store(updates, useReserve)
    return receipt
  }

  /** One transaction, which is on disk when this resolves. */
  async store(updates: Update[], useReserve: boolean): Promise<void> {
    if (this.#needsRefill && !useReserve) {
      this.#needsRefill = false
      await this.#reserve?.fill()
    }
    if (this.#bytesSinceMapping > UNMAP_AFTER_BYTES) await this.unmap()
    while (this.#unmapping) await this.#unmapping
    this.#isWriting = true
    try {
      await this.#commit(updates, useReserve)
    } finally {
      this.#isWriting = false
    }
    clearTimeout(this.#quiet)
    if (this.#bytesSinceMapping > BURST_BYTES) this.#quiet = setTimeout(() => void this.unmap(), QUIET_MS).unref()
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
    clearTimeout(this.#quiet)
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
  async #commit(updates: Update[], useReserve: boolean): Promise<void> {
    for (let step = FIRST_RELEASE_BYTES; ; step *= 2) {
      const db = this.#db
      try {
        return await writeBatch(db, () => {
          for (const { key, value, version } of updates) {
            this.#bytesSinceMapping += key.length + (value?.length ?? 0)
            if (value === undefined) void db.remove(key)
            else void db.put(key, value, version)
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
}

export function pageOf(source: Iterable<Entry>, limit: number): RangePage {
  const entries: Entry[] = []
  let bytes = 0
  for (const entry of source) {
    bytes += entry.value.length
    if (entries.push(entry) === limit || bytes > PAGE_BYTES) return { entries, more: true }
  }
  return { entries, more: false }
}
