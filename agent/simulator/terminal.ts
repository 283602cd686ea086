import { readFileSync } from 'node:fs'
import { draw } from './drawing.js'
import type { SimulatedBoard } from './simulated-board.js'

const CTRL_C = '\x03'
const HIDE_CURSOR = '\x1b[?25l'
const SHOW_CURSOR = '\x1b[?25h'
const CLEAR_TO_END_OF_LINE = '\x1b[K'
const CLEAR_BELOW = '\x1b[J'

/** Keeps a drawing of the board at the foot of the terminal, with the log scrolling by above it. */
export class Terminal {
  readonly #board: SimulatedBoard
  readonly #screen: NodeJS.WriteStream
  readonly #keyboard: NodeJS.ReadStream | undefined
  readonly #colorDepth: number
  #drawnLines = 0
  #stopDrawing: (() => void) | undefined

  constructor(board: SimulatedBoard, screen: NodeJS.WriteStream, keyboard: NodeJS.ReadStream) {
    this.#board = board
    this.#screen = screen
    this.#keyboard = keyboard.isTTY && !isInBackground() ? keyboard : undefined
    this.#colorDepth = screen.getColorDepth()
  }

  start(): void {
    this.#stopDrawing = this.#board.changed.listen(() => {
      // A slow terminal skips frames instead of queueing them.
      if (!this.#screen.writableNeedDrain) this.#redraw()
    })
    this.#screen.write(HIDE_CURSOR)
    this.#redraw()
    this.#keyboard?.setRawMode(true).on('data', this.#onKeys).resume()
  }

  print(line: string): void {
    if (this.#stopDrawing) this.#redraw(`${CLEAR_BELOW}${line}\n`)
    else this.#screen.write(`${line}\n`)
  }

  stop(): void {
    if (!this.#stopDrawing) return
    this.#stopDrawing()
    this.#stopDrawing = undefined
    this.#screen.write(SHOW_CURSOR)
    this.#keyboard?.off('data', this.#onKeys).setRawMode(false).pause()
  }

  readonly #onKeys = (bytes: Buffer | string): void => {
    const keys = bytes.toString()
    // In raw mode the terminal no longer makes the signal itself.
    if (keys.includes(CTRL_C)) process.kill(process.pid, 'SIGINT')
    // An arrow or function key is several characters and one press.
    else for (const key of keys.startsWith('\x1b') ? [keys] : keys) this.#board.press(key)
  }

  #redraw(above = ''): void {
    const { columns, rows } = this.#screen
    const lines = draw(this.#board, { columns: columns || 80, rows: rows || 24, colorDepth: this.#colorDepth })
    const up = this.#drawnLines > 0 ? `\r\x1b[${this.#drawnLines}A` : ''
    this.#drawnLines = lines.length
    this.#screen.write(up + above + lines.map((line) => `${line}${CLEAR_TO_END_OF_LINE}\n`).join('') + CLEAR_BELOW)
  }
}

/** A job started with `&` or under `timeout` is suspended as soon as it touches the keyboard. */
function isInBackground(): boolean {
  try {
    const [, , group, , , foreground] = readFileSync('/proc/self/stat', 'utf8')
      .replace(/^.*\) /s, '')
      .split(' ')
    return Number(foreground) > 0 && foreground !== group
  } catch {
    return false
  }
}
