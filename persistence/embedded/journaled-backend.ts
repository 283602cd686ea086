import { statfs } from 'node:fs/promises'
import { join } from 'node:path'
import { type Cancel, type Clock, MINUTE, SECOND } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import type { Log } from '../../common/log.js'
import { runAtOnce, runSliced, type Sliced } from '../../common/slices.js'
import {
  type Backend,
  type Entry,
  POSITION_KEY,
  type RangePage,
  type RangeQuery,
  type Receipt,
  type Span,
} from '../backend.js'
import type { Write } from '../change.js'
import { PROBE_KEY } from '../probe.js'
import { EmbeddedBackend, pageOf } from './embedded-backend.js'
import { Journal, syncLeftovers } from './journal.js'
import { JOURNAL_KEY, type Position } from './journal-format.js'
import { readJournal } from './journal-reader.js'
import { entryOf, mergedRange } from './merged-range.js'
import { RecentWrites } from './recent-writes.js'
import { DATA_FILE, damaged, storePath } from './store-folder.js'
import { removal, resolveCommits, type Stored, type Update, type Updates } from './updates.js'

const DEFAULT_LAZY_SYNC_SECONDS = 30
const CHECKPOINT_BYTES = 2 * 1024 * 1024
/** So that the database is never far behind. Each checkpoint rewrites whole pages, which wears a small disk. */
const CHECKPOINT_MS = 10 * MINUTE
/** Of the time that a lazy write may wait, the rest is left for the sync itself. */
const LAZY_SHARE = 0.9
/** Past this, writes wait for the checkpoint that is under way. */
const MOST_BYTES = 3 * CHECKPOINT_BYTES
/** Writing large values twice would cost more than the journal saves. A batch of many small ones gains by it. */
const LARGE_BATCH_BYTES = 1024 * 1024
const LARGE_BATCH_KEYS = 5000
const SMALL_VALUE_BYTES = 256
/** For one transaction, so that neither the event loop, the disk nor the reserve is asked for much at once. */
const CHECKPOINT_KEYS = 1000
/** With less room on the disk, a write must find out at once whether the database can take it. */
const LEAST_FREE_BYTES = 256 * 1024 * 1024
const RETRY_MS = 5000
/** The database skips entries faster than they can be merged with recent writes. */
const LARGEST_MERGED_OFFSET = 1000
const APPEND_FAILED = 'The journal cannot be written, so writes go straight to the database'
const CHECKPOINT_FAILED = 'The journal cannot be moved into the database, and is kept'

interface Composed {
  updates: Updates
  receipt: Receipt
  isAppended: boolean
}

export interface Timing {
  clock?: Pick<Clock, 'after'>
  lazySyncSeconds?: number | undefined
}

const REAL_TIME: Pick<Clock, 'after'> = {
  after(ms, callback) {
    const timer = setTimeout(callback, ms).unref()
    return () => clearTimeout(timer)
  },
}

/**
 * The embedded store with a journal in front. A batch is durable once it is in the journal, and is read from memory
 * until a checkpoint has moved it to LMDB with thousands of others, by when much of it has been replaced or removed.
 * A lazy batch is read as soon as it is appended, also while another waits for its sync and cannot be read yet.
 */
export class JournaledBackend implements Backend, Stored {
  readonly kind = 'embedded'
  readonly #path: string
  readonly #base: EmbeddedBackend
  readonly #journal: Journal
  readonly #log: Log
  readonly #clock: Pick<Clock, 'after'>
  readonly #lazyMs: number
  /** What has been logged as failing, and has not worked since. */
  readonly #failing = new Set<string>()
  readonly #recent = new RecentWrites()
  /** A write and the start of a checkpoint exclude each other. */
  readonly #mutex = new KeyedMutex()
  #checkpointing: Promise<void> | undefined
  /** Whether the journal may hold a batch that the database lacks. */
  #isAhead = false
  #isCheckpointAsked = false
  #isUsable = false
  #retryAt = 0
  /** Set while a batch is being numbered and appended, which no other may come between. */
  #isComposing = false
  /** The position of the last batch, which may not be readable yet. */
  #lastCommit: Update | undefined
  #cancelCheckpoint: Cancel | undefined
  #cancelSync: Cancel | undefined

  static async open(folder: string, log: Log, timing: Timing = {}): Promise<JournaledBackend> {
    const path = storePath(folder)
    let batches: Updates[] = []
    const check = async (base: EmbeddedBackend): Promise<void> => {
      const position = await base.get(JOURNAL_KEY)
      if (position) batches = readJournal(path, positionIn(position, path), log)
      if (batches.length > 0) await syncLeftovers(path)
    }
    const base = await EmbeddedBackend.open(folder, { check })
    return new JournaledBackend(path, base, batches, log, timing)
  }

  private constructor(path: string, base: EmbeddedBackend, batches: Updates[], log: Log, timing: Timing) {
    this.#path = path
    this.#base = base
    this.#log = log
    this.#clock = timing.clock ?? REAL_TIME
    this.#lazyMs = (timing.lazySyncSeconds ?? DEFAULT_LAZY_SYNC_SECONDS) * SECOND * LAZY_SHARE
    this.#journal = new Journal(path)
    for (const updates of batches) this.#recent.add(updates)
    this.#isAhead = !this.#recent.isEmpty
  }

  get(key: string): Promise<Entry | undefined> {
    const update = this.#recent.get(key)
    return update ? Promise.resolve(entryOf(update)) : this.#base.get(key)
  }

  async range(query: RangeQuery): Promise<RangePage> {
    if ((query.offset ?? 0) > LARGEST_MERGED_OFFSET) return this.#caughtUp(() => this.#base.range(query))
    while (this.#base.unmapping) await this.#base.unmapping
    return pageOf(mergedRange(query, this.#recent, this.#base), query.limit)
  }

  async count(span: Span): Promise<number> {
    while (this.#base.unmapping) await this.#base.unmapping
    let count = this.#base.countNow(span)
    for (const key of this.#recent.keysIn(span))
      count += Number(this.#base.hasVersion(key, 0)) - Number(this.hasVersion(key, 0))
    return count
  }

  hasVersion(key: string, version: number): boolean {
    const update = this.#recent.get(key)
    return update ? update.version === version : this.#base.hasVersion(key, version)
  }

  counter(key: string): number {
    const update = (key === POSITION_KEY && this.#lastCommit) || this.#recent.get(key)
    return update ? Number(update.value ?? 0) : this.#base.counter(key)
  }

  write(commits: readonly (readonly Write[])[], useReserve = false): Promise<Receipt> {
    return this.#mutex.run('', async () => {
      if (this.#journal.bytes > MOST_BYTES) await this.#checkpointing
      // Not right after the write that filled it, whose messages go out first.
      if (this.#journal.bytes > CHECKPOINT_BYTES) this.#startCheckpoint()
      if (!this.#isUsable && !useReserve && performance.now() >= this.#retryAt) await this.#tryJournal()
      while (this.#base.unmapping) await this.#base.unmapping
      const { updates, isAppended, receipt } = await runSliced(this.#compose(commits, !useReserve), this.#base.pause)
      if (updates.length === 0) return receipt
      const isInJournal = isAppended && (await this.#sync())
      if (!isInJournal) await this.#catchUp()
      // Lazy batches may have passed it.
      updates[updates.length - 1] = this.#lastCommit as Update
      if (!isInJournal) await this.#base.store(updates, useReserve)
      else if (updates.length > LARGE_BATCH_KEYS) await runSliced(this.#recent.addLarge(updates))
      else this.#recent.add(updates)
      return receipt
    })
  }

  writeLazily(commits: readonly (readonly Write[])[]): Receipt | undefined {
    if (!this.#isUsable || this.#isComposing || this.#base.unmapping || this.#journal.bytes > MOST_BYTES)
      return undefined
    try {
      return this.#keepLazily(runAtOnce(this.#compose(commits, true)))
    } catch {
      // The database could not be read for a version check, which the `write` will report.
      return undefined
    }
  }

  #keepLazily({ updates, isAppended, receipt }: Composed): Receipt | undefined {
    if (updates.length === 0) return receipt
    if (!isAppended) return undefined
    this.#recent.add(updates)
    this.#cancelSync ??= this.#clock.after(this.#lazyMs, async () => {
      if (!(await this.#sync())) await this.#caughtUp(async () => {}).catch(() => {})
    })
    if (this.#journal.bytes > CHECKPOINT_BYTES && !this.#checkpointing && !this.#isCheckpointAsked)
      this.#askCheckpoint()
    return receipt
  }

  async *snapshot(): AsyncGenerator<Entry[]> {
    const pages = this.#base.snapshot()
    try {
      const first = await this.#caughtUp(() => pages.next())
      if (!first.done) yield first.value
      yield* pages
    } finally {
      await pages.return(undefined)
    }
  }

  replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    return this.#caughtUp(async () => {
      // The new database has no position in it.
      this.#isUsable = false
      this.#lastCommit = undefined
      await this.#base.replace(pages)
    })
  }

  onLost(): void {}

  /** After a clean stop the database is all that there is. */
  async close(): Promise<void> {
    const empty = async (): Promise<void> => {
      await this.#checkpointing
      this.#isUsable = false
      const isUsed = (await this.#journal.close()) || this.#isAhead
      await this.#catchUp({ force: isUsed })
      if (isUsed) this.#journal.remove()
    }
    await this.#mutex.run('', empty).catch(() => {})
    this.#cancelCheckpoint?.()
    this.#cancelSync?.()
    await this.#base.close()
  }

  *#compose(commits: readonly (readonly Write[])[], mayAppend: boolean): Sliced<Composed> {
    this.#isComposing = true
    try {
      const { updates, ...receipt } = yield* resolveCommits(commits, this)
      const isForJournal = updates.length > 0 && mayAppend && this.#isUsable && suitsJournal(updates)
      this.#lastCommit = updates.at(-1) ?? this.#lastCommit
      return { updates, receipt, isAppended: isForJournal && (yield* this.#append(updates)) }
    } finally {
      this.#isComposing = false
    }
  }

  /** Like `#sync`, it gives false if the journal has failed, in which case the database decides. */
  *#append(updates: Updates): Sliced<boolean> {
    this.#isAhead = true
    try {
      yield* this.#journal.append(updates)
    } catch (error) {
      return this.#giveUpJournal(error)
    }
    this.#cancelCheckpoint ??= this.#clock.after(CHECKPOINT_MS, () => {
      this.#cancelCheckpoint = undefined
      this.#askCheckpoint()
    })
    return true
  }

  async #sync(): Promise<boolean> {
    this.#cancelSync?.()
    this.#cancelSync = undefined
    try {
      const batches = await this.#journal.sync()
      if (this.#isUsable) this.#failing.delete(APPEND_FAILED)
      // Only a later record can tell a start that these were on disk, and that a flaw among them is damage.
      if (batches > 1 && this.#isUsable && !this.#isComposing) runAtOnce(this.#append([]))
      return true
    } catch (error) {
      return this.#giveUpJournal(error)
    }
  }

  #giveUpJournal(error: unknown): false {
    this.#report(APPEND_FAILED, error)
    this.#suspend()
    return false
  }

  #askCheckpoint(): void {
    this.#isCheckpointAsked = true
    void this.#mutex.run('', async () => {
      this.#isCheckpointAsked = false
      this.#startCheckpoint()
    })
  }

  /** Writes go on meanwhile, in the journal's other file. */
  #startCheckpoint(): void {
    if (!this.#isUsable || this.#checkpointing || this.#journal.bytes === 0) return
    this.#checkpointing = this.#checkpoint()
      .then(() => this.#hasRoom())
      .catch(() => false)
      .then((isWell) => {
        if (!isWell) this.#suspend()
        this.#checkpointing = undefined
      })
  }

  #suspend(): void {
    this.#isUsable = false
    this.#retryAt = performance.now() + RETRY_MS
  }

  async #tryJournal(): Promise<void> {
    this.#suspend()
    if (!(await this.#hasRoom())) return
    await this.#catchUp()
    try {
      await this.#journal.open()
    } catch (error) {
      return this.#report(APPEND_FAILED, error)
    }
    await this.#catchUp({ force: true })
    this.#isUsable = true
  }

  #report(failure: string, error: unknown): void {
    if (!this.#failing.has(failure)) this.#log.error({ folder: this.#path }, `${failure}: ${messageOf(error)}`)
    this.#failing.add(failure)
  }

  async #hasRoom(): Promise<boolean> {
    const disk = await statfs(this.#path).catch(() => undefined)
    return disk !== undefined && disk.bavail * disk.bsize >= LEAST_FREE_BYTES
  }

  /** Runs `use` once the database has everything so far, and while nothing is written to it. */
  #caughtUp<Result>(use: () => Promise<Result>): Promise<Result> {
    return this.#mutex.run('', () => this.#catchUp().then(use))
  }

  async #catchUp({ force = false } = {}): Promise<void> {
    await this.#checkpointing
    if (!this.#isAhead && !force) return
    try {
      // Before it, since lazy batches go on meanwhile.
      this.#isAhead = false
      await this.#checkpoint()
    } catch (error) {
      this.#isAhead = true
      this.#suspend()
      throw error
    }
  }

  /** A crash between its transactions does no harm: the position moves with the last, and the journal is read again. */
  async #checkpoint(): Promise<void> {
    const { updates, forget } = this.#recent.seal()
    const position = this.#journal.rotate()
    this.#cancelCheckpoint?.()
    this.#cancelCheckpoint = undefined
    // Else a power cut could leave a part of a lazy batch in the database, and nothing of it in the journal.
    await this.#journal.sync().catch((error) => this.#giveUpJournal(error))
    const moved = position && { key: JOURNAL_KEY, value: JSON.stringify(position), version: 1, isNew: false }
    const all = updates.concat([moved ?? removal(JOURNAL_KEY)])
    try {
      for (let start = 0; start < all.length; start += CHECKPOINT_KEYS) {
        // All of it has been acknowledged, so it may use the reserve.
        await this.#base.store(all.slice(start, start + CHECKPOINT_KEYS), updates.length > 0)
      }
    } catch (error) {
      this.#report(CHECKPOINT_FAILED, error)
      throw error
    }
    this.#failing.delete(CHECKPOINT_FAILED)
    forget()
  }
}

function positionIn({ value }: Entry, path: string): Position {
  try {
    return JSON.parse(value.toString())
  } catch {
    throw damaged(join(path, DATA_FILE), 'its place in the journal cannot be read')
  }
}

/** Keys under `meta/` go straight to the database: an older release reads the format there, and an outage's probe tests its room. */
function suitsJournal(updates: Updates): boolean {
  let bytes = 0
  for (const { key, value = '' } of updates) {
    if (key.startsWith('meta/') && key !== PROBE_KEY) return false
    bytes += value.length
  }
  return bytes < LARGE_BATCH_BYTES + updates.length * SMALL_VALUE_BYTES
}
