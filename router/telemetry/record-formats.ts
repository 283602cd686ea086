import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { RowReader, RowWriter } from './row-format.js'
import { type Contents, contentsOf, type Fields } from './summaries.js'

/** The first byte of a record. In format 2 it is that of a line or of JSON, and those are still read. */
const BINARY = 0
const CELLS = 4

function contentsOfJson(json: string): Contents {
  return (visit) => contentsOf(JSON.parse(json))(visit)
}

/** A record of many devices' minutes: the names of all their fields once, and then a line for each device and minute. */
export class MinuteRecord {
  readonly #names = new Map<string, number>()
  readonly #lines = new RowWriter()
  readonly #line = new RowWriter()

  add(uid: string, minute: number, fields: Fields): void {
    const line = this.#line
    line.length = 0
    line.whole(minute)
    line.beginRows(fields.size)
    for (const [name, summary] of fields) {
      const place = this.#names.get(name) ?? this.#names.size
      if (place === this.#names.size) this.#names.set(name, place)
      line.row(place, summary, false)
    }
    this.#lines.block(Buffer.from(uid))
    this.#lines.block(line.bytes)
  }

  bytes(): Buffer {
    const head = new RowWriter()
    head.whole(BINARY)
    head.names(this.#names.keys())
    return Buffer.concat([head.bytes, this.#lines.bytes])
  }
}

/** A line is read only when its contents are asked for. */
export function* linesIn(record: Buffer): Generator<[uid: string, Contents]> {
  if (record[0] !== BINARY) {
    for (const text of record.toString().split('\n').slice(1))
      yield [text.slice(0, text.indexOf(' ')), contentsOfJson(text.slice(text.indexOf(' ') + 1))]
    return
  }
  const reader = new RowReader(record, 1)
  const names = reader.names()
  while (reader.hasMore) {
    const [uid, bytes] = [reader.block().toString(), reader.block()]
    const contents: Contents = (visit) => {
      const line = new RowReader(bytes)
      const minute = line.whole()
      line.rows(false, (place, summary) => visit(names[place] as string, minute, summary))
    }
    yield [uid, contents]
  }
}

/** Adds up one device's hour or day. Its record has the names of the fields and a column for each, deflated. */
export class Columns {
  /** For each minute its count, minimum, maximum and sum. An object for each would double the time that packing takes. */
  readonly #byField = new Map<string, Float64Array>()
  readonly #minutes: number
  readonly #mostFields: number

  constructor(minutes: number, mostFields: number) {
    this.#minutes = minutes
    this.#mostFields = mostFields
  }

  get isEmpty(): boolean {
    return this.#byField.size === 0
  }

  /** `placeOf` gives a summary's minute in this record, or `undefined` to leave it out. */
  add(contents: Contents, placeOf: (minute: number) => number | undefined): void {
    contents((field, minute, { min, max, sum, count }) => {
      const place = placeOf(minute)
      const cells = place === undefined ? undefined : (this.#byField.get(field) ?? this.#open(field))
      if (!cells) return
      const at = (place as number) * CELLS
      const earlier = cells[at] as number
      cells[at] = earlier + count
      cells[at + 1] = earlier > 0 ? Math.min(cells[at + 1] as number, min) : min
      cells[at + 2] = earlier > 0 ? Math.max(cells[at + 2] as number, max) : max
      cells[at + 3] = (cells[at + 3] as number) + sum
    })
  }

  bytes(): Buffer {
    const writer = new RowWriter()
    const summary = { min: 0, max: 0, sum: 0, count: 0 }
    writer.whole(BINARY)
    writer.names(this.#byField.keys())
    for (const cells of this.#byField.values()) {
      let rows = 0
      for (let at = 0; at < cells.length; at += CELLS) if (cells[at] !== 0) rows++
      writer.beginRows(rows)
      for (let at = 0; at < cells.length; at += CELLS) {
        if (cells[at] === 0) continue
        summary.count = cells[at] as number
        summary.min = cells[at + 1] as number
        summary.max = cells[at + 2] as number
        summary.sum = cells[at + 3] as number
        writer.row(at / CELLS, summary, true)
      }
    }
    // Setting up the usual window would take longer than deflating so little.
    return deflateRawSync(writer.bytes, { level: 1, windowBits: 11, memLevel: 5 })
  }

  #open(field: string): Float64Array | undefined {
    if (this.#byField.size < this.#mostFields) this.#byField.set(field, new Float64Array(this.#minutes * CELLS))
    return this.#byField.get(field)
  }
}

export function columnsIn(record: Buffer): Contents {
  const bytes = inflateRawSync(record)
  if (bytes[0] !== BINARY) return contentsOfJson(bytes.toString())
  return (visit) => {
    const reader = new RowReader(bytes, 1)
    for (const field of reader.names()) reader.rows(true, (minute, summary) => visit(field, minute, summary))
  }
}
