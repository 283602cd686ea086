import { Signal } from '../../common/signal.js'
import type { Board, LineEvents, Lines, Matrix } from '../board/board.js'
import { readMatrix } from '../config/matrix.js'
import type { AgentConfig } from '../config/options.js'
import { type PinConfig, readPins } from '../config/pins.js'
import type { Frame } from '../display/frame.js'

const DEFAULT_PINS = { led: { line: 17, direction: 'output' }, button: { line: 27, direction: 'input' } }

/** Pins and a matrix that exist only in memory. */
export class SimulatedBoard implements Board {
  readonly changed = new Signal()
  readonly lines: Lines
  readonly matrix: Matrix
  readonly inputs: PinConfig[]
  frame: Frame
  readonly #values = new Map<string, boolean>()
  #events: LineEvents | undefined

  constructor({ pins = readPins(DEFAULT_PINS), matrix = readMatrix({}) }: Pick<AgentConfig, 'pins' | 'matrix'>) {
    const { width, height } = matrix
    for (const { name, direction, safe } of pins) this.#values.set(name, direction === 'output' && safe)
    this.inputs = pins.filter(({ direction }) => direction === 'input')
    this.frame = new Uint32Array(width * height)
    this.lines = {
      pins,
      read: (name) => this.#values.get(name) === true,
      write: (name, value) => this.#set(name, value),
      watch: (events) => {
        this.#events = events
      },
      close: async () => {
        this.#events = undefined
      },
    }
    const show = (frame: Frame): void => {
      this.frame = frame
      this.changed.emit()
    }
    this.matrix = { width, height, show, close() {} }
  }

  /** A digit toggles the input of that number; any other key `button`, or else the first input. */
  press(key: string): void {
    const pin = this.inputs[Number(key) - 1] ?? this.inputs.find(({ name }) => name === 'button') ?? this.inputs[0]
    if (!pin) return
    const value = !this.lines.read(pin.name)
    this.#set(pin.name, value)
    this.#events?.edge(pin.name, value)
  }

  #set(name: string, value: boolean): void {
    this.#values.set(name, value)
    this.changed.emit()
  }
}
