import { printable } from '../common/text.js'

/** Where a spreadsheet would begin a formula. Those that split at semicolons do so within quotes too. */
const FORMULA_START = /(^|;)(?=[\s"]*[=+\-@＝＋－＠])/g

function cell(value: string | number): string {
  if (typeof value === 'number') return String(value)
  const text = printable(value).replace(FORMULA_START, "$1'")
  return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text
}

/** CSV whose text stays text in a spreadsheet. */
export function csvOf(rows: (string | number)[][]): string {
  const text = rows.map((row) => `${row.map(cell).join(',')}\r\n`).join('')
  // Without the byte-order mark, Excel reads it in the machine's code page.
  return Buffer.byteLength(text) === text.length ? text : `\ufeff${text}`
}
