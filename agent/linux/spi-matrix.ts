import { closeSync, writeSync } from 'node:fs'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import type { Matrix } from '../board/board.js'
import type { MatrixConfig } from '../config/matrix.js'
import type { Frame } from '../display/frame.js'
import { openDevice } from './device-file.js'
import { requestNumber, type System } from './system.js'
import { bytesFor, encode, SPI_HZ } from './ws2812.js'

const SPI = 0x6b

/** From linux/spi/spidev.h. */
export const CONSTANTS = {
  SPI_IOC_WR_MODE: requestNumber('write', SPI, 1, 1),
  SPI_IOC_WR_BITS_PER_WORD: requestNumber('write', SPI, 3, 1),
  SPI_IOC_WR_MAX_SPEED_HZ: requestNumber('write', SPI, 4, 4),
  SPI_MODE_0: 0,
} as const

/** A WS2812 matrix on an SPI bus's data line. */
export class SpiMatrix implements Matrix {
  readonly width: number
  readonly height: number
  readonly #system: System
  readonly #config: MatrixConfig
  readonly #bytes: Buffer
  #fd = -1

  constructor(system: System, config: MatrixConfig) {
    this.#system = system
    this.#config = config
    this.width = config.width
    this.height = config.height
    this.#bytes = Buffer.alloc(bytesFor(config))
  }

  open(): void {
    const { device } = this.#config
    this.#fd = openDevice(device, 'spi')
    const speed = Buffer.alloc(4)
    speed.writeUInt32LE(SPI_HZ)
    try {
      this.#system.ioctl(this.#fd, CONSTANTS.SPI_IOC_WR_MODE, Buffer.of(CONSTANTS.SPI_MODE_0))
      this.#system.ioctl(this.#fd, CONSTANTS.SPI_IOC_WR_BITS_PER_WORD, Buffer.of(8))
      this.#system.ioctl(this.#fd, CONSTANTS.SPI_IOC_WR_MAX_SPEED_HZ, speed)
    } catch (error) {
      throw new SetupError(`${device} is not an SPI device (${messageOf(error)}). Give one such as /dev/spidev0.0`)
    }
    // Clears what a crash left lit, and finds a buffer that is too small now and not at the first command.
    this.show(new Uint32Array(this.width * this.height))
  }

  /** In one write: the pause between two would latch half a picture. */
  show(frame: Frame): void {
    encode(frame, this.#config, this.#bytes)
    try {
      writeSync(this.#fd, this.#bytes)
    } catch (error) {
      if (systemCodeOf(error) !== 'EMSGSIZE') {
        throw new SetupError(`Cannot write to ${this.#config.device}: ${messageOf(error)}`)
      }
      const needed = this.#bytes.length
      throw new SetupError(
        `A ${this.width}×${this.height} matrix takes ${needed} bytes a frame, more than the SPI driver's buffer. ` +
          `Add spidev.bufsiz=${2 ** Math.ceil(Math.log2(needed))} to the line in /boot/firmware/cmdline.txt and reboot`,
      )
    }
  }

  close(): void {
    if (this.#fd >= 0) closeSync(this.#fd)
    this.#fd = -1
  }
}
