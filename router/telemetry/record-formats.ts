import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { RowReader, RowWriter } from './row-format.js'
import { type Contents, contentsOf, type Fields, type Totals } from './summaries.js'

/** The first byte of a record. In format 2 it is that of a line or of JSON, and those are still read. */
const BINARY = 0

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

/** One device's hour or day: the names of its fields and a column for each, deflated. */
export function packColumns({ byField }: Totals): Buffer {
  const writer = new RowWriter()
  writer.whole(BINARY)
  writer.names(byField.keys())
  for (const steps of byField.values()) {
    writer.beginRows(steps.size)
    for (const [minute, summary] of steps) writer.row(minute, summary, true)
  }
  return deflateRawSync(writer.bytes, { level: 1 })
}

export function columnsIn(record: Buffer): Contents {
  const bytes = inflateRawSync(record)
  if (bytes[0] !== BINARY) return contentsOfJson(bytes.toString())
  return (visit) => {
    const reader = new RowReader(bytes, 1)
    for (const field of reader.names()) reader.rows(true, (minute, summary) => visit(field, minute, summary))
  }
}
