import { setImmediate as nextTurn } from 'node:timers/promises'
import { CsvError, parse } from 'csv-parse'
import { Refusal } from '../common/errors.js'
import { isObject, type Json, own, parseJson } from '../common/json.js'
import { decodeText, quote } from '../common/text.js'

/** A device as a file gives it, not yet checked. */
export interface DeviceRow {
  /** As a spreadsheet numbers it; in JSON, its place in the list. */
  row: number
  fields: unknown
  fault?: string
}

export interface DeviceFile {
  rows: DeviceRow[]
  /** What the file has that is not kept. */
  warnings: string[]
}

const MAX_ROWS = 100_000
const COLUMNS = ['id', 'name', 'dialect', 'groups', 'token', 'certificatePem', 'topic', 'carrier']
const OTHER_NAMES: Record<string, string> = {
  deviceid: 'id',
  thingname: 'id',
  group: 'groups',
  certificate: 'certificatePem',
}
/** A column of notes is passed over, but without one of these the devices would not work as their owner expects. */
const MEANT_AS_SETTING = /^(tok|pass|secret|cert|dial|gro?up|topic|sign|complete)/i
const DELIMITERS = [',', ';', '\t', '|']
const LINES_ABOVE_HEADER = 20
const SLICE_BYTES = 32 * 1024
const JSON_DEPTH = 8

/** Reads CSV as spreadsheets save it, a JSON array of devices, or the output of `aws iot list-things`. */
export async function readDeviceFile(bytes: Buffer): Promise<DeviceFile> {
  let text: string
  try {
    text = decodeText(bytes)
  } catch {
    refuse('The file is not UTF-8 or UTF-16 text. In a spreadsheet, save it as "CSV UTF-8"')
  }
  return /^\s*(\{|\[\s*[{\]])/.test(text) ? readJson(parseJson(bytes, JSON_DEPTH)) : readCsv(text)
}

function readJson(value: Json): DeviceFile {
  const numbered = (list: unknown[]): DeviceRow[] => {
    checkCount(list.length)
    return list.map((fields, index) => ({ row: index + 1, fields }))
  }
  if (Array.isArray(value)) return { rows: numbered(value), warnings: [] }
  if (!isObject(value) || !Array.isArray(value.things))
    refuse('JSON must be an array of devices, or the output of "aws iot list-things"')
  if (value.nextToken ?? value.NextToken) {
    refuse(
      'This is only one page of the things, as it has a nextToken. Run "aws iot list-things" without --max-items or --no-paginate',
    )
  }
  const things = value.things.map((thing) => (isObject(thing) ? thing : {}))
  const described = things.filter(
    ({ thingTypeName, attributes }) => thingTypeName || Object.keys(attributes ?? {}).length > 0,
  )
  return {
    rows: numbered(things.map(({ thingName }) => ({ id: thingName }))),
    warnings:
      described.length > 0
        ? [`Thing types and attributes are not kept; ${described.length} of the things have some`]
        : [],
  }
}

async function readCsv(text: string): Promise<DeviceFile> {
  const delimiter = delimiterOf(text)
  const rows: DeviceRow[] = []
  let header: string[] | undefined
  let row = 0
  let count = 0
  try {
    for await (const record of recordsOf(text, delimiter)) {
      const cells = record.map((cell) => cell.trim())
      row++
      // A title may stand above the header, and files that were joined have it again.
      if (!header) header = cells.some((cell) => columnOf(cell) === 'id') ? readHeader(cells, row) : undefined
      else if (cells.some(Boolean) && !cells.every((cell, at) => (columnOf(cell) ?? cell) === (header?.[at] ?? ''))) {
        if (++count <= MAX_ROWS) rows.push({ row, ...fieldsOf(cells, header) })
      }
    }
  } catch (error) {
    if (error instanceof CsvError) refuse(`Row ${row + 1}: a quote is not closed, or stands where it cannot`)
    throw error
  }
  checkCount(count)
  const unused = header?.filter((column) => column !== '' && !COLUMNS.includes(column)) ?? []
  return { rows, warnings: unused.map((column) => `The column ${quote(column)} is not kept`) }
}

async function* recordsOf(text: string, delimiter: string): AsyncGenerator<string[]> {
  const records: string[][] = []
  const parser = parse({
    delimiter,
    record_delimiter: ['\r\n', '\n', '\r'],
    relax_column_count: true,
    relax_quotes: true,
    ltrim: delimiter !== '\t',
    // Taken here and not from the stream, which would drop those before a fault and so misplace it.
    on_record: (record) => void records.push(record),
  })
  const bytes = Buffer.from(text)
  parser.resume().on('error', () => {})
  for (let start = 0; start < bytes.length + SLICE_BYTES; start += SLICE_BYTES) {
    if (start < bytes.length) parser.write(bytes.subarray(start, start + SLICE_BYTES))
    else parser.end()
    await nextTurn()
    yield* records.splice(0)
    if (parser.errored) throw parser.errored
  }
}

/** The one that makes the most columns of a line with `id` in it. */
function delimiterOf(text: string): string {
  for (const line of text.split(/\r\n|\n|\r/, LINES_ABOVE_HEADER)) {
    const columnsBy = (delimiter: string): string[] => line.split(delimiter).flatMap((cell) => columnOf(cell) ?? [])
    const fitting = DELIMITERS.filter((delimiter) => columnsBy(delimiter).includes('id'))
    const [best] = fitting.sort(
      (a, b) => columnsBy(b).length - columnsBy(a).length || line.split(b).length - line.split(a).length,
    )
    if (best) return best
  }
  refuse(
    `No header was found. One of the first rows must name the columns: id, and any of ${COLUMNS.slice(1).join(', ')}`,
  )
}

function columnOf(heading: string): string | undefined {
  const plain = heading.toLowerCase().replace(/[\s"_-]/g, '')
  return COLUMNS.find((column) => column.toLowerCase() === plain) ?? own(OTHER_NAMES, plain)
}

/** A column with no heading is `''`. */
function readHeader(cells: string[], row: number): string[] {
  const header = cells.map((cell) => columnOf(cell) ?? cell)
  const misnamed = header.find((column) => !COLUMNS.includes(column) && MEANT_AS_SETTING.test(column))
  if (misnamed) refuse(`Row ${row}: the column ${quote(misnamed)} is not known. The columns are ${COLUMNS.join(', ')}`)
  const twice = header.find((column, at) => COLUMNS.includes(column) && header.indexOf(column) < at)
  if (twice) refuse(`Row ${row}: there are two columns for ${quote(twice)}`)
  return header
}

function fieldsOf(cells: string[], header: string[]): Omit<DeviceRow, 'row'> {
  const fields: Record<string, string | string[]> = {}
  for (const [at, cell] of cells.entries()) {
    const column = header[at]
    if (cell === '') continue
    // Its text is not repeated, as it could be a token.
    if (!column)
      return {
        fields,
        fault: `column ${at + 1} has a value but no heading. Put quotes around a cell that has the separator in it`,
      }
    if (!COLUMNS.includes(column)) continue
    fields[column] =
      column === 'groups'
        ? cell
            .split(/[,;|\n]/)
            .map((group) => group.trim())
            .filter(Boolean)
        : cell
  }
  return { fields }
}

function checkCount(count: number): void {
  if (count > MAX_ROWS) throw new Refusal('too_large', `A file may have ${MAX_ROWS} devices, not ${count}`)
}

function refuse(message: string): never {
  throw new Refusal('invalid_request', message)
}
