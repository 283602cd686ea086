import type { PinConfig } from '../config/pins.js'
import type { Frame } from '../display/frame.js'

export interface LineEvents {
  edge(name: string, value: boolean): void
  /** The inputs can no longer be watched. */
  lost(error: Error): void
}

/** Pins by name. Values are logical: `true` is active, whichever voltage that is. */
export interface Lines {
  readonly pins: readonly PinConfig[]
  read(name: string): boolean
  write(name: string, value: boolean): void
  watch(events: LineEvents): void
  close(): Promise<void>
}

export interface Matrix {
  readonly width: number
  readonly height: number
  show(frame: Frame): void
  close(): void
}

/** The hardware, or its simulation. Outputs start at their safe value. */
export interface Board {
  lines: Lines
  matrix: Matrix | undefined
}
