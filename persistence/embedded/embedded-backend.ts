import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { open, type RootDatabase } from 'lmdb'
import { messageOf, SetupError } from '../../common/errors.js'
import { type Backend, type Entry, PAGE_BYTES, type RangePage, type RangeQuery, type Span } from '../backend.js'
import type { Write } from '../change.js'
import { prepareFolder, unwritableFolder } from '../data-folder.js'
import { lockFolder } from './folder-lock.js'
import { readSnapshot, replaceEntries } from './whole-store.js'

const EMPTY = Buffer.alloc(0)
const UNMAP_AFTER_BYTES = 16 * 1024 * 1024

/** What a batch will leave under a key. A counter is kept as a number until it is written. */
interface Outcome {
  value: Buffer | string | number | undefined
  version: number
}

type Database = RootDatabase<Buffer | string, string>

function openDatabase(path: string): Database {
  // Without overlapping syncs a commit is visible only once it is on disk.
  return open({
    path,
    encoding: 'binary',
    noSubdir: false,
    useVersions: true,
    overlappingSync: false,
    eventTurnBatching: false,
  })
}

/** LMDB in the data folder, for one process. */
export class EmbeddedBackend implements Backend {
  readonly kind = 'embedded'
  readonly #path: string
  readonly #unlock: () => Promise<void>
  readonly #snapshots = new Set<() => void>()
  #opened: Database | undefined
  #unmapping: Promise<void> | undefined
  #bytesSinceMapping = 0
  #isClosed = false

  static async open(folder: string): Promise<EmbeddedBackend> {
    prepareFolder(folder)
    const unlock = await lockFolder(folder).catch((error) => {
      throw error instanceof SetupError ? error : unwritableFolder(folder, error)
    })
    try {
      const path = join(folder, 'store')
      // It holds the CA's key.
      mkdirSync(path, { recursive: true, mode: 0o700 })
      return new EmbeddedBackend(path, unlock)
    } catch (error) {
      await unlock()
      throw unwritableFolder(folder, error)
    }
  }

  private constructor(path: string, unlock: () => Promise<void>) {
    this.#path = path
    this.#opened = openDatabase(path)
    this.#unlock = unlock
  }

  get #db(): Database {
    if (this.#isClosed) throw new Error('it has been closed')
    this.#opened ??= openDatabase(this.#path)
    return this.#opened
  }

  async get(key: string): Promise<Entry | undefined> {
    if (this.#unmapping) await this.#unmapping
    const found = this.#db.getEntry(key)
    return found && { key, value: found.value as Buffer, version: found.version ?? 0 }
  }

  async range({ from, to, limit, offset = 0, reverse = false, keysOnly }: RangeQuery): Promise<RangePage> {
    if (this.#unmapping) await this.#unmapping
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
    if (this.#unmapping) await this.#unmapping
    return this.#db.getKeysCount({ start: from, end: to })
  }

  async write(commits: readonly (readonly Write[])[]): Promise<number[]> {
    if (this.#bytesSinceMapping > UNMAP_AFTER_BYTES && this.#snapshots.size === 0) await this.#unmap()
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
    try {
      await this.#db.batch(() => {
        for (const [key, { value, version }] of outcomes) {
          this.#bytesSinceMapping += key.length + (typeof value === 'number' ? 0 : (value?.length ?? 0))
          if (value === undefined || value === 0) this.#db.remove(key)
          else this.#db.put(key, typeof value === 'number' ? String(value) : value, version)
        }
      })
    } catch (error) {
      // lmdb gives the cause as a second, rejected promise.
      const cause = await (error as { commitError?: Promise<never> }).commitError?.catch((inner: unknown) => inner)
      // Page numbers and buffer sizes tell an operator nothing.
      throw new Error(messageOf(cause ?? error).replace(/: Attempting to write .*/, ''))
    }
    return conflicts
  }

  async *snapshot(): AsyncGenerator<Entry[]> {
    if (this.#unmapping) await this.#unmapping
    yield* readSnapshot(this.#db, this.#snapshots)
  }

  replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    return replaceEntries(this.#db, pages)
  }

  onLost(): void {}

  async close(): Promise<void> {
    for (const release of this.#snapshots) release()
    this.#isClosed = true
    await this.#unmapping
    await this.#opened?.close()
    await this.#unlock()
  }

  /** Each page that was touched counts as the process's memory until the file is closed, so that would grow with it. */
  async #unmap(): Promise<void> {
    this.#bytesSinceMapping = 0
    this.#unmapping = this.#db.close().finally(() => {
      this.#opened = undefined
      this.#unmapping = undefined
    })
    await this.#unmapping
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
