import type { MatrixConfig } from '../config/matrix.js'
import { channelsOf, type Frame } from '../display/frame.js'

/**
 * Four SPI bits of 300 ns make one WS2812 bit: 1000 is a zero and 1110 a one. Every byte so ends low, and a pause
 * between bytes stretches no pulse. A Pi rounds its divider up, and 200, 400 and 500 MHz all divide into this rate.
 */
export const SPI_HZ = 3_333_334
const BIT_PAIRS = [0x88, 0x8e, 0xe8, 0xee]
const BYTES_A_PIXEL = 12
/** 307 µs low, since newer LEDs latch only after 280. */
const RESET_BYTES = 128

export function bytesFor({ width, height }: MatrixConfig): number {
  return RESET_BYTES + width * height * BYTES_A_PIXEL + RESET_BYTES
}

/** The line may idle high between transfers, so a reset comes before the pixels as well as after. */
export function encode(frame: Frame, config: MatrixConfig, bytes: Buffer): void {
  const order = [...config.colorOrder] as ('r' | 'g' | 'b')[]
  frame.forEach((color, index) => {
    const channels = channelsOf(color)
    let at = RESET_BYTES + placeInChain(index % config.width, Math.floor(index / config.width), config) * BYTES_A_PIXEL
    for (const channel of order) {
      const level = Math.floor(channels[channel] * config.brightness)
      for (let shift = 6; shift >= 0; shift -= 2) bytes[at++] = BIT_PAIRS[(level >> shift) & 3] as number
    }
  })
}

function placeInChain(x: number, y: number, { width, height, wiring, serpentine, start }: MatrixConfig): number {
  const column = start.endsWith('right') ? width - 1 - x : x
  const row = start.startsWith('bottom') ? height - 1 - y : y
  const [run, along, length] = wiring === 'columns' ? [column, row, height] : [row, column, width]
  return run * length + (serpentine && run % 2 === 1 ? length - 1 - along : along)
}
