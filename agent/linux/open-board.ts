import { SetupError } from '../../common/errors.js'
import type { Board } from '../board/board.js'
import type { AgentConfig } from '../config/options.js'
import { OR_SIMULATE } from './device-file.js'
import { GpioLines } from './gpio-lines.js'
import { SpiMatrix } from './spi-matrix.js'
import { loadSystem } from './system.js'

/** All of the config's hardware, or an error that says how to get it. */
export async function openBoard(config: Pick<AgentConfig, 'pins' | 'matrix'>): Promise<Board> {
  const { pins = [] } = config
  if (pins.length === 0 && !config.matrix) {
    throw new SetupError(
      `Name the GPIO "pins" or the SPI "matrix" in a file, and give it with --config. ${OR_SIMULATE}`,
    )
  }
  if (process.platform !== 'linux') throw new SetupError(`GPIO and SPI need Linux. ${OR_SIMULATE}`)
  const system = loadSystem()
  const lines = new GpioLines(system, pins)
  const matrix = config.matrix && new SpiMatrix(system, config.matrix)
  try {
    lines.open()
    matrix?.open()
    return { lines, matrix }
  } catch (error) {
    matrix?.close()
    await lines.close()
    throw error
  }
}
