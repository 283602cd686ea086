import { columnsOf, FONT_HEIGHT } from './font.js'
import { type Color, type Frame, paint, type Size } from './frame.js'

/** A picture for each of `steps` steps. */
export interface Scene {
  steps: number
  /** Whether it starts again whatever `wrap` says. */
  isEndless?: boolean
  frameAt(step: number, color: Color): Frame
}

export function blank(size: Size): Scene {
  return { steps: 1, frameAt: () => paint(size, () => 0) }
}

/** Enters at the right edge and leaves at the left, so that the last step is dark. */
export function scrollingText(size: Size, text: string): Scene {
  const columns = columnsOf(text)
  if (columns.length === 0) return blank(size)
  const top = Math.max(0, Math.floor((size.height - FONT_HEIGHT) / 2))
  return {
    steps: columns.length + size.width - 1,
    frameAt: (step, color) =>
      paint(size, (x, y) => {
        const column = columns[x + step + 1 - size.width] ?? 0
        return y >= top && y < top + FONT_HEIGHT && (column >> (y - top)) & 1 ? color : 0
      }),
  }
}

/** No two corners are alike, so each mistake in `start`, `wiring` or `colorOrder` shows. */
export function testCard(size: Size): Scene {
  const colorAt = (x: number, y: number): Color => {
    if (y === 0) return x === 0 ? 0xffffff : 0xff0000
    if (x === 0) return 0x00ff00
    return x === size.width - 1 && y === size.height - 1 ? 0x0000ff : 0
  }
  return { steps: 1, frameAt: () => paint(size, colorAt) }
}

const HUES = 48

export function rainbow(size: Size): Scene {
  return { steps: HUES, isEndless: true, frameAt: (step) => paint(size, (x, y) => hue((x + y + step) % HUES)) }
}

/** One channel fades into the next, so a full matrix draws a third of the current that white would. */
function hue(index: number): Color {
  const third = HUES / 3
  const rising = Math.round(((index % third) / third) * 255)
  const from = Math.floor(index / third)
  return ((255 - rising) << (16 - 8 * from)) | (rising << (16 - 8 * ((from + 1) % 3)))
}
