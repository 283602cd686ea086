import { randomUUID } from 'node:crypto'
import { closeSync, constants, existsSync, fdatasync, openSync, readFileSync, rmSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { runSliced, type Sliced } from '../../common/slices.js'
import { WRITES_A_STEP } from '../backend.js'
import { syncFolder } from '../data-folder.js'
import { type Outcomes, removal } from './outcomes.js'

/*
 * A record is its length and checksum, four bytes each, and then for each key: its length (2 bytes), the version (6; 0
 * for a removal), the value's length (4), the key and the value. Two files take turns, one for each generation, and are
 * overwritten in place, which spares a sync the file's size. Each checksum starts from the one before it, and the first
 * from the position, so what an earlier generation or another store has left in a file is never taken for a record.
 */

const HEAD_BYTES = 8
const ITEM_HEAD_BYTES = 12
const BUFFER_BYTES = 256 * 1024

/** Where a journal begins. The database holds the position up to which it has taken the journal in. */
export interface Position {
  run: string
  generation: number
}

/** Makes batches durable with one sequential write each. */
export class Journal {
  position: Position = { run: randomUUID(), generation: 0 }
  /** Of this generation. */
  bytes = 0
  readonly #folder: string
  readonly #files: (number | undefined)[] = []
  readonly #buffer = Buffer.allocUnsafeSlow(BUFFER_BYTES)
  #checksum = 0

  constructor(folder: string) {
    this.#folder = folder
  }

  /** The whole batches from a position on. The last one may have been cut short, and was then never acknowledged. */
  *read(from: Position): Generator<Outcomes> {
    for (const generation of [from.generation, from.generation + 1]) {
      const path = this.#pathOf(generation)
      const file = existsSync(path) ? readFileSync(path) : Buffer.alloc(0)
      let checksum = firstChecksum({ ...from, generation })
      for (let start = HEAD_BYTES; start < file.length; ) {
        const body = file.subarray(start, start + file.readUInt32BE(start - HEAD_BYTES))
        checksum = crc32(body, checksum)
        if (body.length === 0 || checksum !== file.readUInt32BE(start - 4)) break
        yield decode(body)
        start += body.length + HEAD_BYTES
      }
    }
  }

  /** Goes on in the other file. Nothing may be appended until the database has all that is in that one. */
  rotate(): Position {
    this.position = { ...this.position, generation: this.position.generation + 1 }
    this.bytes = 0
    this.#checksum = firstChecksum(this.position)
    return this.position
  }

  /** After a failure, the generation must not be appended to again. */
  async append(outcomes: Outcomes): Promise<void> {
    const { generation } = this.position
    const file = this.#files[generation % 2] ?? (await this.#open(generation))
    const record = await runSliced(this.#encode(outcomes))
    // This only copies to the system's cache, which costs less than handing it to a thread. The sync is what waits.
    for (let done = 0; done < record.length; ) {
      done += writeSync(file, record, done, record.length - done, this.bytes + done)
    }
    this.bytes += record.length
    await new Promise<void>((resolve, reject) => fdatasync(file, (error) => (error ? reject(error) : resolve())))
  }

  close({ isEmpty }: { isEmpty: boolean }): void {
    for (const file of this.#files.splice(0)) if (file !== undefined) closeSync(file)
    if (isEmpty) for (const generation of [0, 1]) rmSync(this.#pathOf(generation), { force: true })
  }

  async #open(generation: number): Promise<number> {
    const file = openSync(this.#pathOf(generation), constants.O_RDWR | constants.O_CREAT, 0o600)
    try {
      await syncFolder(this.#folder)
    } catch (error) {
      closeSync(file)
      throw error
    }
    this.#files[generation % 2] = file
    return file
  }

  #pathOf(generation: number): string {
    return join(this.#folder, `journal-${generation % 2}`)
  }

  *#encode(outcomes: Outcomes): Sliced<Buffer> {
    let most = HEAD_BYTES
    for (const { key, value = '' } of outcomes.values()) {
      most += ITEM_HEAD_BYTES + key.length + value.length * (typeof value === 'string' ? 3 : 1)
    }
    const record = most <= BUFFER_BYTES ? this.#buffer : Buffer.allocUnsafeSlow(most)
    let end = HEAD_BYTES
    let done = 0
    for (const { key, value = '', version } of outcomes.values()) {
      const valueStart = end + ITEM_HEAD_BYTES + record.write(key, end + ITEM_HEAD_BYTES, 'latin1')
      const length =
        value.length && (typeof value === 'string' ? record.write(value, valueStart) : value.copy(record, valueStart))
      record.writeUInt16BE(key.length, end)
      record.writeUIntBE(version, end + 2, 6)
      record.writeUInt32BE(length, end + 8)
      end = valueStart + length
      if (++done % WRITES_A_STEP === 0) yield
    }
    for (let start = HEAD_BYTES; start < end; start += BUFFER_BYTES) {
      this.#checksum = crc32(record.subarray(start, Math.min(start + BUFFER_BYTES, end)), this.#checksum)
      yield
    }
    record.writeUInt32BE(end - HEAD_BYTES, 0)
    record.writeUInt32BE(this.#checksum, 4)
    return record.subarray(0, end)
  }
}

function firstChecksum({ run, generation }: Position): number {
  return crc32(`${run}/${generation}`)
}

function decode(body: Buffer): Outcomes {
  const outcomes: Outcomes = new Map()
  for (let start = 0; start < body.length; ) {
    const valueStart = start + ITEM_HEAD_BYTES + body.readUInt16BE(start)
    const end = valueStart + body.readUInt32BE(start + 8)
    const version = body.readUIntBE(start + 2, 6)
    const key = body.toString('latin1', start + ITEM_HEAD_BYTES, valueStart)
    outcomes.set(
      key,
      version === 0 ? removal(key) : { key, value: body.subarray(valueStart, end), version, isNew: false },
    )
    start = end
  }
  return outcomes
}
