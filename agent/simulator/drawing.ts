import { onOrOff } from '../board/pins.js'
import { type Color, channelsOf } from '../display/frame.js'
import type { SimulatedBoard } from './simulated-board.js'

export interface Canvas {
  columns: number
  rows: number
  /** Bits, as `getColorDepth` gives them. */
  colorDepth: number
}

const RESET = '\x1b[0m'

/** The board as lines that fit the canvas. One that wrapped or scrolled away could not be drawn over. */
export function draw(board: SimulatedBoard, { columns, rows, colorDepth }: Canvas): string[] {
  const { width, height } = board.matrix
  const room = Math.max(1, columns - 3)
  // A character is about half as wide as it is high.
  const gap = width * 2 + 1 <= room ? ' ' : ''
  const shown = Math.min(width, room)
  const edge = '─'.repeat(shown + gap.length * (shown + 1))
  const dot = (color: Color): string => {
    if (colorDepth < 4) return color ? '●' : '·'
    return color ? `${ink(color, colorDepth)}●${RESET}` : `\x1b[2m·${RESET}`
  }
  const pixels = Array.from({ length: height }, (_, y) => {
    const dots = Array.from(board.frame.subarray(y * width, y * width + shown), dot)
    return `│${gap}${dots.join(gap)}${gap}│`
  })
  return [`┌${edge}┐`, ...pixels, `└${edge}┘`, ...captions(board, room)].slice(-Math.max(1, rows - 1))
}

function captions({ lines, inputs }: SimulatedBoard, room: number): string[] {
  const parts = lines.pins.map(({ name }) => {
    const value = lines.read(name)
    return `${value ? '●' : '○'} ${name} ${onOrOff(value).padEnd(3)}`
  })
  if (inputs.length === 1) parts.push(`(any key toggles ${inputs[0]?.name})`)
  else parts.push(...inputs.slice(0, 9).map(({ name }, index) => `(${index + 1} toggles ${name})`))
  const packed: string[] = []
  for (const part of parts) {
    const joined = `${packed.at(-1)}   ${part}`
    if (packed.length > 0 && joined.length <= room) packed[packed.length - 1] = joined
    else packed.push(`  ${part}`.slice(0, room))
  }
  return packed
}

function ink(color: Color, depth: number): string {
  const { r, g, b } = channelsOf(color)
  if (depth >= 24) return `\x1b[38;2;${r};${g};${b}m`
  const level = (channel: number, most: number): number => Math.round((channel / 255) * most)
  if (depth >= 8) return `\x1b[38;5;${16 + 36 * level(r, 5) + 6 * level(g, 5) + level(b, 5)}m`
  return `\x1b[${90 + level(r, 1) + 2 * level(g, 1) + 4 * level(b, 1)}m`
}
