import { rmSync } from 'node:fs'
import { mkdtemp } from 'node:fs/promises'
import { join } from 'node:path'
import { SetupError } from '../../common/errors.js'
import {
  type Backend,
  type Entry,
  PAGE_ENTRIES,
  POSITION_KEY,
  type RangePage,
  type RangeQuery,
  type Receipt,
  type Span,
} from '../backend.js'
import type { Write } from '../change.js'
import { UNMAP_AFTER_BYTES } from '../embedded/database.js'
import { EmbeddedBackend } from '../embedded/embedded-backend.js'
import { removeAbandonedScratch, SCRATCH_PREFIX } from '../embedded/store-folder.js'
import type { Update } from '../embedded/updates.js'
import { EVERYTHING, keyAfter } from '../keys.js'
import { Fingerprint } from './fingerprint.js'

/** Lends an empty store in a private folder under `parent`. It will hold the CA's key, so it goes at an exit too. */
export async function withScratchStore<Result>(
  parent: string,
  use: (scratch: ScratchStore) => Promise<Result>,
): Promise<Result> {
  await removeAbandonedScratch(parent)
  const folder = await mkdtemp(join(parent, SCRATCH_PREFIX))
  const remove = (): void => rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
  process.once('exit', remove)
  let scratch: ScratchStore | undefined
  try {
    scratch = new ScratchStore(folder, await EmbeddedBackend.open(folder, { hasReserve: false }))
    return await use(scratch)
  } finally {
    await scratch?.close()
    remove()
    process.off('exit', remove)
  }
}

/** A store in which a backup of any size is changed. It keeps account of what it must hold: the backup, and those changes. */
export class ScratchStore implements Backend {
  readonly kind = 'embedded'
  readonly folder: string
  readonly #backend: EmbeddedBackend
  #expected = new Fingerprint()
  #bytesRead = 0

  constructor(folder: string, backend: EmbeddedBackend) {
    this.folder = folder
    this.#backend = backend
  }

  /** How many entries it must hold. */
  get size(): number {
    return this.#expected.count
  }

  async get(key: string): Promise<Entry | undefined> {
    const entry = await this.#backend.get(key)
    if (entry) await this.#noteRead([entry])
    return entry
  }

  async range(query: RangeQuery): Promise<RangePage> {
    const page = await this.#backend.range(query)
    await this.#noteRead(page.entries)
    return page
  }

  count(span: Span): Promise<number> {
    return this.#backend.count(span)
  }

  async write(commits: readonly (readonly Write[])[]): Promise<Receipt> {
    const keys = new Set(commits.flat().map(({ key }) => key)).add(POSITION_KEY)
    await this.#account(keys, -1)
    try {
      return await this.#backend.write(commits)
    } finally {
      await this.#account(keys, 1)
    }
  }

  /** Unlike a commit, this keeps the versions that it is given. */
  async store(updates: Update[]): Promise<void> {
    if (updates.length === 0) return
    const keys = new Set(updates.map(({ key }) => key))
    await this.#account(keys, -1)
    await this.#backend.store(updates, false)
    await this.#account(keys, 1)
  }

  /** Reads the file afresh, and throws in place of ending if that is not what it must hold. Nothing may write meanwhile. */
  async *snapshot(): AsyncGenerator<Entry[]> {
    await this.#backend.unmap()
    const found = new Fingerprint()
    for (let { from } = EVERYTHING; ; ) {
      const { entries } = await this.range({ ...EVERYTHING, from, limit: PAGE_ENTRIES })
      const last = entries.at(-1)
      if (!last) break
      found.add(entries)
      yield entries
      from = keyAfter(last.key)
      // These reads never wait, and a signal must be heard.
      await new Promise(setImmediate)
    }
    if (found.equals(this.#expected)) return
    throw new SetupError(
      `The working copy in ${this.folder} does not hold what was written to it (${found.count} records, of ${this.size}). Nothing was replaced`,
    )
  }

  async replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    const expected = new Fingerprint()
    async function* counted(): AsyncGenerator<Entry[]> {
      for await (const entries of pages) {
        expected.add(entries)
        yield entries
      }
    }
    await this.#backend.replace(counted())
    this.#expected = expected
  }

  onLost(): void {}

  close(): Promise<void> {
    return this.#backend.close()
  }

  async #account(keys: Set<string>, sign: 1 | -1): Promise<void> {
    for (const key of keys) {
      const entry = await this.get(key)
      if (entry) this.#expected.add([entry], sign)
    }
  }

  async #noteRead(entries: Entry[]): Promise<void> {
    for (const { key, value } of entries) this.#bytesRead += key.length + value.length
    if (this.#bytesRead <= UNMAP_AFTER_BYTES) return
    this.#bytesRead = 0
    await this.#backend.unmap()
  }
}
