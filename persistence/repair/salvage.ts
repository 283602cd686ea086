import { createReadStream } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { messageOf, SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { type Entry, PAGE_BYTES, PAGE_ENTRIES, POSITION_KEY, type Span } from '../backend.js'
import { decodeBackup } from '../backup/file-format.js'
import type { ScratchStore } from '../backup/scratch-store.js'
import { DataFile } from '../embedded/data-file.js'
import { damageOf, OVERWRITTEN } from '../embedded/file-check.js'
import { JOURNAL_KEY, type Position } from '../embedded/journal-format.js'
import { readJournal, salvageJournal } from '../embedded/journal-reader.js'
import { DATA_FILE, DamagedStore, damaged } from '../embedded/store-folder.js'
import { positionOf, removal, type Update, type Updates } from '../embedded/updates.js'
import { keyAfter, overlapOf } from '../keys.js'
import { ALL_KEYS, DatabaseReader, type LooseLeaf, type RecordCheck } from './database-reader.js'

export interface SalvageOptions {
  /** The store's own folder. */
  path: string
  isSound: RecordCheck
  /** The files that may fill the gaps, best first. */
  backups: string[]
  /** A backup is this store's if it has one of these records with the same value. Without any, each one counts. */
  identityKeys: string[]
  log: Log
}

export interface Salvaged {
  /** What is wrong with each file. With none, the store is sound. */
  faults: { file: string; cause: string }[]
  /** How many records the database's tree gave, and how many it should have, if that is known. */
  read: number
  expected: number | undefined
  /** The keys of which only earlier copies were left, if any were. */
  gaps: Span[]
  /** Whether some of the very last writes may be missing, whatever their keys. */
  lacksLastWrites: boolean
  backup: { file: string; createdAt: string } | undefined
}

/** Fills `scratch` with the newest copy of each record that is left. It only reads the store's files. */
export async function salvage(scratch: ScratchStore, options: SalvageOptions): Promise<Salvaged> {
  const file = new DataFile(join(options.path, DATA_FILE))
  try {
    return await new Salvage(scratch, new DatabaseReader(file, options.isSound), options).run()
  } finally {
    file.close()
  }
}

class Salvage {
  readonly #scratch: ScratchStore
  readonly #reader: DatabaseReader
  readonly #options: SalvageOptions
  #highestVersion = 0

  constructor(scratch: ScratchStore, reader: DatabaseReader, options: SalvageOptions) {
    this.#scratch = scratch
    this.#reader = reader
    this.#options = options
  }

  async run(): Promise<Salvaged> {
    const { gaps, meta, isMetaInDoubt } = this.#reader
    await this.#scratch.replace(this.#inPages(this.#reader.readTree()))
    const [read, expected] = [this.#scratch.size, meta?.trees[1].entries]
    const isShort = read < (expected ?? 0) && gaps.length === 0
    if (isShort) gaps.push(ALL_KEYS)
    const loose = gaps.length > 0 || isMetaInDoubt ? this.#reader.looseLeaves() : []
    const newer = loose.filter(({ transaction }) => isMetaInDoubt && meta && transaction > meta.transaction)
    const backup = gaps.length > 0 ? await this.#findBackup(loose) : undefined
    if (backup) await this.#fillFrom(backup.file)
    // Where the tree has lost records without showing which, it is still newer than any loose leaf.
    for (const leaf of isShort ? [] : loose) await this.#layOver(leaf, gaps, backup?.position ?? 0)
    for (const leaf of newer) await this.#layOver(leaf, [ALL_KEYS], 0)
    const hasRecords = read > 0 || loose.length > 0

    const path = join(this.#options.path, DATA_FILE)
    const cause = damageOf(path) ?? (gaps.length > 0 || isMetaInDoubt ? OVERWRITTEN : undefined)
    if (cause && !hasRecords) throw damaged(path, cause, { isBeyondRepair: true })
    const journalFault = await this.#replayJournal(isWithin(JOURNAL_KEY, gaps) || newer.length > 0)
    await this.#raisePosition()
    return {
      faults: [cause ? [{ file: path, cause }] : [], journalFault ?? []].flat(),
      ...{ read, expected, gaps },
      lacksLastWrites: journalFault !== undefined || newer.length > 0 || (isMetaInDoubt && gaps.length > 0),
      backup: backup && { file: backup.file, createdAt: backup.createdAt },
    }
  }

  async *#inPages(leaves: Iterable<Entry[]>): AsyncGenerator<Entry[]> {
    let [page, bytes]: [Entry[], number] = [[], 0]
    for (const entries of leaves) {
      for (const entry of entries) {
        page.push(entry)
        bytes += entry.value.length
        this.#highestVersion = Math.max(this.#highestVersion, entry.version)
      }
      if (page.length < PAGE_ENTRIES && bytes < PAGE_BYTES) continue
      yield page
      ;[page, bytes] = [[], 0]
      await nextTurn()
    }
    yield page
  }

  /** The first that is whole, and of this store. */
  async #findBackup(loose: LooseLeaf[]): Promise<{ file: string; createdAt: string; position: number } | undefined> {
    const { backups, identityKeys, log } = this.#options
    const identity = new Map<string, Buffer>()
    for (const key of identityKeys) {
      const leaf = loose.findLast((each) => isWithin(key, [each]))
      const entry = (await this.#scratch.get(key)) ?? (leaf && this.#reader.readLoose(leaf).get(key))
      if (entry) identity.set(key, entry.value)
    }
    for (const file of backups) {
      try {
        const { header, pages } = await decodeBackup(createReadStream(file))
        let [position, isOwn] = [0, identityKeys.length === 0]
        for await (const page of pages) {
          for (const { key, value, version } of page) {
            position = Math.max(position, version)
            isOwn ||= identity.get(key)?.equals(value) === true
          }
        }
        if (isOwn) return { file, createdAt: header.createdAt, position }
        log.warn(
          {},
          `Passed over ${file}, since nothing shows that it is this store's. If it is, give it with --backup`,
        )
      } catch (error) {
        if (identityKeys.length === 0) throw new SetupError(`Cannot use ${file}: ${messageOf(error)}`)
        log.warn({}, `Passed over ${file}: ${messageOf(error)}`)
      }
    }
    return undefined
  }

  async #fillFrom(backup: string): Promise<void> {
    const { pages } = await decodeBackup(createReadStream(backup))
    const isWanted = ({ key, value }: Entry): boolean =>
      isWithin(key, this.#reader.gaps) && this.#options.isSound(key, value)
    for await (const page of pages) await this.#putIfNewer(page.filter(isWanted))
  }

  /**
   * A copy that lacks a record which it is new enough to have shows that the record was deleted. That holds between
   * a leaf and the backup, whose newest version is `backedUp`, both ways.
   */
  async #layOver(leaf: LooseLeaf, spans: Span[], backedUp: number): Promise<void> {
    for (const { from, to } of spans.flatMap((span) => overlapOf(leaf, span) ?? [])) {
      const held = this.#reader.readLoose(leaf)
      const entries = [...held.values()].filter((entry) => entry !== undefined)
      const newest = Math.max(...entries.map(({ version }) => version))
      const gone: Update[] = []
      for (let start = from, more = true; more; ) {
        const page = await this.#scratch.range({ from: start, to, limit: PAGE_ENTRIES })
        for (const { key, version } of page.entries) {
          if (!held.has(key) && (version <= newest || version > backedUp)) gone.push(removal(key))
          start = keyAfter(key)
        }
        more = page.more
      }
      await this.#scratch.store(gone)
      await this.#putIfNewer(entries.filter(({ key, version }) => version > backedUp && isWithin(key, [{ from, to }])))
    }
  }

  async #putIfNewer(entries: Entry[]): Promise<void> {
    await this.#apply(
      entries.map((entry) => ({ ...entry, isNew: false })),
      0,
    )
  }

  /** The removals are of the commit at `position`. No record is set back to an earlier version. */
  async #apply(updates: Iterable<Update>, position: number): Promise<void> {
    const newer: Update[] = []
    for (const update of updates) {
      const version = update.value === undefined ? position : update.version
      if (version >= ((await this.#scratch.get(update.key))?.version ?? 0)) newer.push(update)
      this.#highestVersion = Math.max(this.#highestVersion, update.version)
    }
    await this.#scratch.store(newer)
  }

  async #replayJournal(isPlaceInDoubt: boolean): Promise<{ file: string; cause: string } | undefined> {
    const { path, log } = this.#options
    const stored = await this.#scratch.get(JOURNAL_KEY)
    const position: Position | undefined = stored && JSON.parse(String(stored.value))
    let batches: Updates[] = []
    let fault: DamagedStore | undefined
    try {
      if (isPlaceInDoubt && (!position || position.layout !== undefined)) batches = salvageJournal(path)
      else if (position) batches = readJournal(path, position, log)
    } catch (error) {
      if (!(error instanceof DamagedStore)) throw error
      fault = error
      batches = salvageJournal(path, position)
    }
    for (const updates of batches) await this.#apply(updates, positionOf(updates) ?? Number.POSITIVE_INFINITY)
    await this.#scratch.store([removal(JOURNAL_KEY)])
    return fault && { file: fault.file, cause: fault.fault }
  }

  /** No later commit may get a version that a record has already. */
  async #raisePosition(): Promise<void> {
    const version = this.#highestVersion
    if (version > 0) await this.#scratch.store([{ key: POSITION_KEY, value: `${version}`, version, isNew: false }])
  }
}

/** The spans are in order. A bad disk can leave thousands, and each record of a backup is looked for among them. */
export function isWithin(key: string, spans: readonly Span[]): boolean {
  for (let [low, high] = [0, spans.length]; low < high; ) {
    const middle = (low + high) >> 1
    const { from, to } = spans[middle] as Span
    if (key < from) high = middle
    else if (key >= to) low = middle + 1
    else return true
  }
  return false
}
