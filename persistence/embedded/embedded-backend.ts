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

/** What a batch will leave under a key. A counter is kept as a number until it is written. */
interface Outcome {
  value: Buffer | string | number | undefined
  version: number
}

/** LMDB in the data folder, for one process. */
export class EmbeddedBackend implements Backend {
  readonly kind = 'embedded'
  readonly #db: RootDatabase<Buffer | string, string>
  readonly #unlock: () => Promise<void>
  readonly #snapshots = new Set<() => void>()

  static async open(folder: string): Promise<EmbeddedBackend> {
    prepareFolder(folder)
    const unlock = await lockFolder(folder).catch((error) => {
      throw error instanceof SetupError ? error : unwritableFolder(folder, error)
    })
    try {
      const path = join(folder, 'store')
      // It holds the CA's key.
      mkdirSync(path, { recursive: true, mode: 0o700 })
      // Without overlapping syncs a commit is visible only once it is on disk.
      const options = { noSubdir: false, useVersions: true, overlappingSync: false, eventTurnBatching: false }
      return new EmbeddedBackend(open({ path, encoding: 'binary', ...options }), unlock)
    } catch (error) {
      await unlock()
      throw unwritableFolder(folder, error)
    }
  }

  private constructor(db: RootDatabase<Buffer | string, string>, unlock: () => Promise<void>) {
    this.#db = db
    this.#unlock = unlock
  }

  async get(key: string): Promise<Entry | undefined> {
    const found = this.#db.getEntry(key)
    return found && { key, value: found.value as Buffer, version: found.version ?? 0 }
  }

  async range({ from, to, limit, offset = 0, reverse = false, keysOnly }: RangeQuery): Promise<RangePage> {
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
    return this.#db.getKeysCount({ start: from, end: to })
  }

  async write(commits: readonly (readonly Write[])[]): Promise<number[]> {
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

  snapshot(): AsyncGenerator<Entry[]> {
    return readSnapshot(this.#db, this.#snapshots)
  }

  replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    return replaceEntries(this.#db, pages)
  }

  onLost(): void {}

  async close(): Promise<void> {
    for (const release of this.#snapshots) release()
    await this.#db.close()
    await this.#unlock()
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
