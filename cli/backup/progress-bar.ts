import type { Progress } from '../../server/restore/progress.js'

const WIDTH = 24
const REDRAW_MS = 100
const CLEAR_LINE = '\r\x1b[K'

/** One line that is drawn again and again on a terminal. Anywhere else it writes nothing. */
export class ProgressBar {
  readonly #stream: NodeJS.WriteStream
  #step: string | undefined
  #drawnAt = 0

  constructor(stream: NodeJS.WriteStream) {
    this.#stream = stream
  }

  show({ step, done, total, unit }: Progress): void {
    if (!this.#stream.isTTY) return
    if (step === this.#step && done !== total && performance.now() - this.#drawnAt < REDRAW_MS) return
    this.#step = step
    this.#drawnAt = performance.now()
    const amount = unit === 'bytes' ? `${(done / 1e6).toFixed(1)} MB` : `${done.toLocaleString('en')} records`
    const line = [step.padEnd(9), total && bar(Math.min(done / total, 1)), amount].filter(Boolean).join(' ')
    // A line that wraps cannot be drawn over.
    this.#stream.write(CLEAR_LINE + line.slice(0, (this.#stream.columns || 80) - 1))
  }

  clear(): void {
    if (this.#step !== undefined) this.#stream.write(CLEAR_LINE)
    this.#step = undefined
  }
}

function bar(share: number): string {
  return `[${'#'.repeat(Math.floor(share * WIDTH)).padEnd(WIDTH, '-')}] ${String(Math.floor(share * 100)).padStart(3)}%`
}
