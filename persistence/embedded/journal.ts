import { randomUUID } from 'node:crypto'
import { closeSync, constants, fdatasync, openSync, rmSync, writeSync } from 'node:fs'
import { runSliced } from '../../common/slices.js'
import { syncFolder } from '../data-folder.js'
import { BUFFER_BYTES, encodeRecord, LAYOUT, type Position, TITLE } from './journal-format.js'
import { journalPath } from './store-folder.js'
import type { Updates } from './updates.js'

/**
 * Makes batches durable with one sequential write each. Two files take turns, one for each generation, and are
 * overwritten in place, which spares a sync the file's size.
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

  constructor(folder: string) {
    this.#folder = folder
  }

  /** Makes both files, so that one which a start misses has been lost. The database must have all that they hold. */
  async open(): Promise<void> {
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
    return this.#files.length > 0 ? { run: this.#run, generation: this.#generation, layout: LAYOUT } : undefined
  }

  /** After a failure, the generation must not be appended to again. */
  async append(updates: Updates): Promise<void> {
    const place = {
      run: this.#run,
      generation: this.#generation,
      before: this.#before,
      offset: TITLE.length + this.bytes,
    }
    const file = this.#files[place.generation % 2] as number
    const record = await runSliced(encodeRecord(updates, place, this.#buffer))
    // This only copies to the system's cache, which costs less than handing it to a thread. The sync is what waits.
    writeAt(file, record, place.offset)
    this.bytes += record.length
    await sync(file)
  }

  /** Returns whether it was open. */
  close(): boolean {
    const files = this.#files.splice(0)
    for (const file of files) closeSync(file)
    return files.length > 0
  }

  remove(): void {
    for (const generation of [0, 1]) rmSync(journalPath(this.#folder, generation), { force: true })
  }
}

function writeAt(file: number, bytes: Buffer, offset: number): void {
  for (let done = 0; done < bytes.length; ) done += writeSync(file, bytes, done, bytes.length - done, offset + done)
}

function sync(file: number): Promise<void> {
  return new Promise((resolve, reject) => fdatasync(file, (error) => (error ? reject(error) : resolve())))
}
