import type { Write } from './change.js'

export interface Entry {
  key: string
  value: Buffer
  version: number
}

/** The keys from `from` up to, but not including, `to`. */
export interface Span {
  from: string
  to: string
}

export interface RangeQuery extends Span {
  limit: number
  offset?: number
  reverse?: boolean
  /** Leaves the values empty. */
  keysOnly?: boolean
}

export interface RangePage {
  entries: Entry[]
  /** Whether the page ended at `limit` or at `PAGE_BYTES`, so that more may follow. */
  more: boolean
}

/** A page ends with the entry that takes its values past this size. */
export const PAGE_BYTES = 2 * 1024 * 1024
/** The most entries in a page of a snapshot. */
export const PAGE_ENTRIES = 500

/** How many writes of a large batch are dealt with before others may get a turn of the event loop. */
export const WRITES_A_STEP = 1000

/** A write failed and stored nothing, and one that frees space may still succeed. */
export class StoreFull extends Error {}

/** A write got no answer, and so may have been stored. `Backend.settle` finds out. */
export class Unanswered extends Error {}

/** Holds the position of the last commit. Versions of formats 1 and 2 were counts, and are all below the first. */
export const POSITION_KEY = 'position'
export const FIRST_POSITION = 1_000_000_000

/** What became of a batch of commits. */
export interface Receipt {
  /** Of the first commit. Each of the others has the next, and gives it as their version to the records that it writes. */
  position: number
  /** The indexes of those that failed a version check. */
  conflicts: number[]
  /** To be called once their effects have run. */
  onApplied?: () => void
}

/** The store port: all that a database must do to hold Signalbox's data. Keys are printable ASCII. */
export interface Backend {
  readonly kind: 'embedded' | 'redis'
  get(key: string): Promise<Entry | undefined>
  range(query: RangeQuery): Promise<RangePage>
  count(span: Span): Promise<number>
  /**
   * Applies the commits in order, each whole or not at all, and resolves once they are on disk. It is not called again
   * before it has ended. With `useReserve` it may take room that other writes are denied.
   */
  write(commits: readonly (readonly Write[])[], useReserve?: boolean): Promise<Receipt>
  /**
   * Applies commits so that they outlast the process, and are on disk a while later. It may be called during a `write` of
   * other keys. With no receipt it has stored nothing, and they need a `write`.
   */
  writeLazily?(commits: readonly (readonly Write[])[]): Receipt | undefined
  /** The receipt of the write that went unanswered, if that was stored. If not, it no longer can be. */
  settle?(): Promise<Receipt | undefined>
  /** All entries in key order, as they were when the first page was asked for. Writes go on meanwhile. */
  snapshot(): AsyncGenerator<Entry[]>
  /** Puts these entries, versions included, in place of all others. A failure or a crash leaves the old ones. */
  replace(pages: AsyncIterable<Entry[]>): Promise<void>
  /** The database's own settings with which it loses data, each with what to set. */
  riskySettings?(): Promise<string[]>
  /** Names the function to call when the database is found to be gone between two writes. */
  onLost(listener: (cause: Error) => void): void
  close(): Promise<void>
}
