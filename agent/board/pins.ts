import type { Cancel } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import type { PinConfig } from '../config/pins.js'
import type { Runtime } from '../runtime.js'
import { textOf, Unfit, unfit } from '../values.js'
import type { Lines } from './board.js'

/** The pins' values, their pulses and their way back to safety. */
export class Pins {
  readonly changed = new Signal<[name: string, value: boolean]>()
  /** The hardware failed while no command was there to be told. */
  readonly failed = new Signal<[Error]>()
  readonly #lines: Lines
  readonly #runtime: Runtime
  readonly #values = new Map<string, boolean>()
  readonly #pulses = new Map<string, Cancel>()

  constructor(lines: Lines, runtime: Runtime) {
    this.#lines = lines
    this.#runtime = runtime
  }

  start(): void {
    for (const { name } of this.all) this.#values.set(name, this.#lines.read(name))
    this.#lines.watch({ edge: (name, value) => this.#note(name, value), lost: (error) => this.failed.emit(error) })
  }

  get all(): readonly PinConfig[] {
    return this.#lines.pins
  }

  get outputs(): PinConfig[] {
    return this.all.filter(({ direction }) => direction === 'output')
  }

  get state(): Record<string, boolean> {
    return Object.fromEntries(this.#values)
  }

  named(written: Json | undefined): PinConfig {
    const name = textOf(written)
    const pin =
      this.all.find((pin) => pin.name === name) ?? this.all.find((pin) => pin.name.toLowerCase() === name.toLowerCase())
    return pin ?? unfit('pin', `one of ${this.all.map((pin) => pin.name).join(', ')}`, written)
  }

  read({ name }: PinConfig): boolean {
    const value = this.#lines.read(name)
    this.#note(name, value)
    return value
  }

  /** Ends the pin's pulse too, which would otherwise undo this later. */
  write({ name, direction }: PinConfig, value: boolean): void {
    if (direction !== 'output') throw new Unfit(`${name} is an input, so it can only be read`)
    this.#lines.write(name, value)
    this.#endPulse(name)
    this.#note(name, value)
  }

  pulse(pin: PinConfig, value: boolean, ms: number): void {
    this.write(pin, value)
    this.writeLater(pin, !value, ms)
  }

  /** Any write before that takes its place. */
  writeLater(pin: PinConfig, value: boolean, ms: number): void {
    this.#endPulse(pin.name)
    const end = (): void => {
      try {
        this.write(pin, value)
      } catch (error) {
        this.failed.emit(error as Error)
      }
    }
    this.#pulses.set(pin.name, this.#runtime.clock.after(ms, end))
  }

  /** Synchronous, so that it can run as the process exits. One pin's failure does not keep the others unsafe. */
  makeSafe(): void {
    for (const pin of this.outputs) {
      this.#endPulse(pin.name)
      try {
        this.write(pin, pin.safe)
      } catch (error) {
        this.#runtime.log(`Could not put ${pin.name} to its safe value: ${messageOf(error)}`)
      }
    }
  }

  #endPulse(name: string): void {
    this.#pulses.get(name)?.()
    this.#pulses.delete(name)
  }

  #note(name: string, value: boolean): void {
    if (this.#values.get(name) === value) return
    this.#values.set(name, value)
    this.changed.emit(name, value)
  }
}

export function onOrOff(value: boolean): string {
  return value ? 'on' : 'off'
}
