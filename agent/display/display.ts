import type { Cancel } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import type { Matrix } from '../board/board.js'
import type { Timers } from '../runtime.js'
import { EVERY_CHARACTER } from './font.js'
import { blank, rainbow, type Scene, scrollingText, testCard } from './scenes.js'
import { colorOf, type DisplayState, millisecondsAColumn } from './settings.js'

const DEMOS = {
  test: { about: 'the test card', scene: testCard },
  colorDemo: { about: 'a rainbow', scene: rainbow },
  displayAll: { about: 'every character', scene: (matrix: Matrix) => scrollingText(matrix, EVERY_CHARACTER) },
}

export type Demo = keyof typeof DEMOS

/** What the matrix shows. It knows nothing of the connection, so it scrolls on without one. */
export class Display {
  readonly changed = new Signal()
  /** The hardware failed while no command was there to be told. */
  readonly failed = new Signal<[Error]>()
  readonly #matrix: Matrix
  readonly #clock: Timers
  #state: DisplayState
  #demo: Demo | undefined
  #scene: Scene
  #step = 0
  #cancel: Cancel | undefined

  constructor(matrix: Matrix, clock: Timers, greeting: string) {
    this.#matrix = matrix
    this.#clock = clock
    this.#state = { open: false, say: greeting, speed: 'medium', wrap: true, color: 'amber' }
    this.#scene = blank(matrix)
  }

  get state(): DisplayState {
    return this.#state
  }

  get summary(): string {
    const { open, say, speed, wrap, color } = this.#state
    if (!open) return 'The display is closed'
    if (this.#demo) return `The display shows ${DEMOS[this.#demo].about}`
    const pace = typeof speed === 'number' ? `${speed} s a column` : speed
    return `The display shows ${quote(say)} (${color}, ${pace}, ${wrap ? 'repeating' : 'once'})`
  }

  /** A change of colour or speed alone does not send the text back to its start. */
  set(changes: Partial<DisplayState>, demo?: Demo): void {
    const before = this.summary
    const carriesOn = this.#cancel && !this.#demo && !demo && changes.say === undefined && changes.open !== false
    const state = { ...this.#state, ...changes }
    const scene = carriesOn ? this.#scene : this.#sceneFor(state, demo)
    const step = carriesOn ? this.#step : 0
    // First, so that a matrix that fails leaves the state as it was.
    this.#matrix.show(scene.frameAt(step, colorOf(state.color)))
    this.#state = state
    this.#demo = demo
    this.#scene = scene
    this.#step = step
    this.#arm()
    if (this.summary !== before || Object.keys(changes).some((name) => name !== 'open')) this.changed.emit()
  }

  /** Never throws, since it runs as the process exits. */
  darken(): void {
    this.#halt()
    try {
      this.set({ open: false })
    } catch (error) {
      this.failed.emit(error as Error)
    }
  }

  #sceneFor({ open, say }: DisplayState, demo: Demo | undefined): Scene {
    if (!open) return blank(this.#matrix)
    return demo ? DEMOS[demo].scene(this.#matrix) : scrollingText(this.#matrix, say)
  }

  #halt(): void {
    this.#cancel?.()
    this.#cancel = undefined
  }

  #arm(): void {
    this.#halt()
    const { steps, isEndless } = this.#scene
    if (steps === 1 || (this.#step === steps - 1 && !isEndless && !this.#state.wrap)) return
    this.#cancel = this.#clock.after(millisecondsAColumn(this.#state.speed), () => this.#advance())
  }

  #advance(): void {
    this.#step = (this.#step + 1) % this.#scene.steps
    // Before drawing, so that the time on the wire does not slow the text.
    this.#arm()
    try {
      this.#matrix.show(this.#scene.frameAt(this.#step, colorOf(this.#state.color)))
    } catch (error) {
      this.#halt()
      this.failed.emit(error as Error)
    }
  }
}
