import { printable, shorten } from '../../common/text.js'

type Cell = string | number | null | undefined

const BAR_WIDTH = 30

export const VERSION_NAMES: Record<number, string> = { 3: '3.1', 4: '3.1.1', 5: '5' }

/** JSON escapes most control characters, but not all that a terminal obeys. */
export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2).split('\n').map(printable).join('\n'))
}

/** For people; with `--json`, the value instead. Lines may hold text from devices, and are made harmless here. */
export function report({ json }: { json?: boolean }, value: unknown, lines: () => string[]): void {
  if (json) printJson(value)
  else for (const line of lines()) console.log(printable(line))
}

export function table(heads: string[], rows: Cell[][], ifEmpty: string): string[] {
  if (rows.length === 0) return [ifEmpty]
  const cells = [heads, ...rows].map((row) => row.map((cell) => shorten(printable(String(cell ?? '')), 60) || '-'))
  const widths = heads.map((_, column) => cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0))
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}

/** One line for each, with the values in a column. Those that are missing are left out. */
export function facts(known: Record<string, Cell>): string[] {
  return Object.entries(known).flatMap(([label, value]) => ((value ?? '') === '' ? [] : `${label.padEnd(11)} ${value}`))
}

export function localTime(iso: string | null): string {
  return iso ? new Date(iso).toLocaleString('sv-SE') : ''
}

/** On standard error, so that it never mixes with the result. In a log, it is a line for each change. */
export function progressBar(total: number): { show(done: number, note: string): void; end(): void } {
  const { stderr } = process
  let last = ''
  return {
    show(done, note) {
      const filled = total === 0 ? BAR_WIDTH : Math.floor((BAR_WIDTH * done) / total)
      const line = `${'█'.repeat(filled)}${'░'.repeat(BAR_WIDTH - filled)} ${done}/${total}  ${printable(note)}`
      if (line !== last) stderr.write(stderr.isTTY ? `\r\x1b[K${line.slice(0, stderr.columns - 1)}` : `${line}\n`)
      last = line
    },
    end() {
      if (stderr.isTTY) stderr.write('\n')
    },
  }
}

/** A word that a shell reads back as it is. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`
}
