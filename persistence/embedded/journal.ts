import { randomUUID } from 'node:crypto'
import { closeSync, constants, existsSync, fdatasync, openSync, rmSync, writeSync } from 'node:fs'
import type { Sliced } from '../../common/slices.js'
import { syncFolder } from '../data-folder.js'
import { BUFFER_BYTES, encodeRecord, LAYOUT, type Position, TITLE } from './journal-format.js'
import { journalPath } from './store-folder.js'
import type { Updates } from './updates.js'

/**
 * Takes each batch in one sequential write, which outlasts the process at once, and a power cut after `sync`. Two files
 * take turns, one for each generation, and are overwritten in place, which spares a sync the file's size.
 */
export class Journal {
  /** Of this generation's records. */
  bytes = 0
  readonly #folder: string
  readonly #run = randomUUID()
  readonly #buffer = Buffer.allocUnsafeSlow(BUFFER_BYTES)
  #files: number[] = []
  #generation = 0
  #before = 0
  #synced = 0
  readonly #unsyncedFiles = new Set<number>()
  /** The batches since the last sync began. */
  #unsyncedCount = 0
  /** The system reports a failed write to one sync alone. So they take turns, and each fails after one that has. */
  #lastSync: Promise<unknown> = Promise.resolve()

  constructor(folder: string) {
    this.#folder = folder
  }

  /** Makes both files, so that one which a start misses has been lost. The database must have all that they hold. */
  async open(): Promise<void> {
    this.#lastSync = this.#lastSync.catch(() => {})
    if (this.#files.length > 0) return
    const files: number[] = []
    try {
      for (const generation of [0, 1])
        files.push(openSync(journalPath(this.#folder, generation), constants.O_RDWR | constants.O_CREAT, 0o600))
      for (const file of files) writeAt(file, TITLE, 0)
      await Promise.all([...files.map(sync), syncFolder(this.#folder)])
    } catch (error) {
      for (const file of files) closeSync(file)
      throw error
    }
    this.#files = files
  }

  /**
   * Goes on in the other file. Nothing may be appended until the database has all that is in that one. A journal that is
   * not open has no position.
   */
  rotate(): Position | undefined {
    this.#generation++
    this.#before = TITLE.length + this.bytes
    this.bytes = 0
    this.#synced = 0
    return this.#files.length > 0 ? { run: this.#run, generation: this.#generation, layout: LAYOUT } : undefined
  }

  /** One at a time. After a failure, the generation must not be appended to again. */
  *append(updates: Updates): Sliced<void> {
    const place = {
      run: this.#run,
      generation: this.#generation,
      before: this.#before,
      synced: this.#synced,
      offset: TITLE.length + this.bytes,
    }
    const file = this.#files[place.generation % 2] as number
    const record = yield* encodeRecord(updates, place, this.#buffer)
    // This only copies to the system's cache, which costs less than handing it to a thread. The sync is what waits.
    writeAt(file, record, place.offset)
    this.bytes += record.length
    this.#unsyncedFiles.add(file)
    if (updates.length > 0) this.#unsyncedCount++
  }

  /** Puts all that has been appended on disk. Resolves with how many batches that took along. */
  sync(): Promise<number> {
    const next = this.#lastSync.then(async () => {
      const [generation, end, count] = [this.#generation, TITLE.length + this.bytes, this.#unsyncedCount]
      const syncs = Array.from(this.#unsyncedFiles, sync)
      this.#unsyncedFiles.clear()
      this.#unsyncedCount = 0
      await Promise.all(syncs)
      if (generation === this.#generation) this.#synced = end
      return count
    })
    this.#lastSync = next
    return next
  }

  /** Resolves with whether it was open. */
  async close(): Promise<boolean> {
    await this.sync().catch(() => {})
    this.#unsyncedFiles.clear()
    const files = this.#files.splice(0)
    for (const file of files) closeSync(file)
    return files.length > 0
  }

  remove(): void {
    for (const generation of [0, 1]) rmSync(journalPath(this.#folder, generation), { force: true })
  }
}

/** What a killed server has left may not be on disk yet, and must be before any of it goes into the database. */
export async function syncLeftovers(folder: string): Promise<void> {
  for (const path of [journalPath(folder, 0), journalPath(folder, 1)].filter(existsSync)) {
    const file = openSync(path, 'r+')
    await sync(file).finally(() => closeSync(file))
  }
}

function writeAt(file: number, bytes: Buffer, offset: number): void {
  for (let done = 0; done < bytes.length; ) done += writeSync(file, bytes, done, bytes.length - done, offset + done)
}

function sync(file: number): Promise<void> {
  return new Promise((resolve, reject) => fdatasync(file, (error) => (error ? reject(error) : resolve())))
}
