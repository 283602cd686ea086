import { crc32 } from 'node:zlib'
import type { Sliced } from '../../common/slices.js'
import { FIRST_POSITION, POSITION_KEY, WRITES_A_STEP } from '../backend.js'
import { positionUpdate, removal, type Updates } from './updates.js'

/*
 * A file is its title and then records. A record's head has six numbers of four bytes: the checksum of all that follows
 * it, the run's tag, the generation, the bytes in the generation before, the bytes that had been synced, and the body's
 * length. The body has for each key: its length (2 bytes), the version (6; 0 for a removal), the value's length (4), the key
 * and the value. The store's position is left out if it is the highest of those versions.
 *
 * Files are overwritten in place, so old records lie behind the last. Each record says whose it is and stands by itself,
 * and so one can be found behind a broken one. It tells whether the broken one had been synced, or is just what a power
 * cut left of writes that the disk took in any order.
 */

export const LAYOUT = 2
/** Below every key of the store's own, so it is in no range and no backup. While it is there, so must the journal be. */
export const JOURNAL_KEY = '\x1fjournal'
export const TITLE = Buffer.from('Signalbox journal\n')
const [TAG_AT, GENERATION_AT, BEFORE_AT, SYNCED_AT, LENGTH_AT, HEAD_BYTES] = [4, 8, 12, 16, 20, 24]
const ITEM_HEAD_BYTES = 12
const FIRST_LAYOUT_HEAD_BYTES = 8
export const BUFFER_BYTES = 256 * 1024

/** Where a journal begins. The database holds the position up to which it has taken the journal in. */
export interface Position {
  run: string
  generation: number
  /** Absent in format 2 of the data. */
  layout?: number
}

export interface Place extends Position {
  /** In the file. */
  offset: number
  /** Where the generation before ended. */
  before: number
  /** How much of the file was on disk when this was written. It is 0 until all of the generation before is. */
  synced: number
}

export interface JournalRecord extends Place {
  end: number
  body: Buffer
}

/** The result is in `buffer` if it fits there. */
export function* encodeRecord(updates: Updates, place: Place, buffer: Buffer): Sliced<Buffer> {
  let most = HEAD_BYTES
  for (const { key, value = '' } of updates) {
    most += ITEM_HEAD_BYTES + key.length + value.length * (typeof value === 'string' ? 3 : 1)
  }
  const record = most <= buffer.length ? buffer : Buffer.allocUnsafeSlow(most)
  let end = HEAD_BYTES
  let done = 0
  let highest = 0
  for (const { key, value = '', version } of updates) {
    if (key === POSITION_KEY && version === highest) continue
    highest = Math.max(highest, version)
    const valueStart = end + ITEM_HEAD_BYTES + record.write(key, end + ITEM_HEAD_BYTES, 'latin1')
    const length =
      value.length && (typeof value === 'string' ? record.write(value, valueStart) : value.copy(record, valueStart))
    record.writeUInt16BE(key.length, end)
    record.writeUIntBE(version, end + 2, 6)
    record.writeUInt32BE(length, end + 8)
    end = valueStart + length
    if (++done % WRITES_A_STEP === 0) yield
  }
  record.writeUInt32BE(crc32(place.run), TAG_AT)
  record.writeUInt32BE(place.generation, GENERATION_AT)
  record.writeUInt32BE(place.before, BEFORE_AT)
  record.writeUInt32BE(place.synced, SYNCED_AT)
  record.writeUInt32BE(end - HEAD_BYTES, LENGTH_AT)
  let checksum = place.offset
  for (let start = TAG_AT; start < end; start += BUFFER_BYTES) {
    checksum = crc32(record.subarray(start, Math.min(start + BUFFER_BYTES, end)), checksum)
    yield
  }
  record.writeUInt32BE(checksum, 0)
  return record.subarray(0, end)
}

/**
 * The whole records of a position's run, from its generation on, and where any begin that are not whole. With no position,
 * the run is that of the file's first record.
 */
export function findRecords(file: Buffer, from?: Position): { whole: JournalRecord[]; broken: number[] } {
  const tag = Buffer.alloc(4)
  if (from) tag.writeUInt32BE(crc32(from.run))
  else file.subarray(TITLE.length + TAG_AT).copy(tag)
  const { run = tag.toString('hex'), generation: first = 0 } = from ?? {}
  const whole: JournalRecord[] = []
  const broken: number[] = []
  for (let at = file.indexOf(tag, TITLE.length + TAG_AT); at !== -1; ) {
    const offset = at - TAG_AT
    const field = (place: number): number => (offset + place + 4 > file.length ? 0 : file.readUInt32BE(offset + place))
    const generation = field(GENERATION_AT)
    const end = offset + HEAD_BYTES + field(LENGTH_AT)
    const isWhole = generation >= first && end <= file.length && crc32(file.subarray(at, end), offset) === field(0)
    if (isWhole)
      whole.push({
        run,
        generation,
        offset,
        end,
        before: field(BEFORE_AT),
        synced: field(SYNCED_AT),
        body: file.subarray(offset + HEAD_BYTES, end),
      })
    else if (generation >= first) broken.push(offset)
    at = file.indexOf(tag, isWhole ? end + TAG_AT : at + 1)
  }
  return { whole, broken }
}

/** Format 2 has only a length and a checksum that starts from the one before it, so nothing tells damage from the end. */
export function* firstLayoutBodies(file: Buffer, { run, generation }: Position): Generator<Buffer> {
  let checksum = crc32(`${run}/${generation}`)
  for (let start = FIRST_LAYOUT_HEAD_BYTES; start < file.length; ) {
    const body = file.subarray(start, start + file.readUInt32BE(start - FIRST_LAYOUT_HEAD_BYTES))
    checksum = crc32(body, checksum)
    if (body.length === 0 || checksum !== file.readUInt32BE(start - 4)) return
    yield body
    start += body.length + FIRST_LAYOUT_HEAD_BYTES
  }
}

export function decodeBody(body: Buffer): Updates {
  const updates: Updates = []
  let highest = 0
  for (let start = 0; start < body.length; ) {
    const valueStart = start + ITEM_HEAD_BYTES + body.readUInt16BE(start)
    const end = valueStart + body.readUInt32BE(start + 8)
    const version = body.readUIntBE(start + 2, 6)
    const key = body.toString('latin1', start + ITEM_HEAD_BYTES, valueStart)
    updates.push(version === 0 ? removal(key) : { key, value: body.subarray(valueStart, end), version, isNew: false })
    highest = Math.max(highest, version)
    start = end
  }
  if (highest >= FIRST_POSITION) updates.push(positionUpdate(highest))
  return updates
}
