import { closeSync, readSync } from 'node:fs'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { LineEvents, Lines } from '../board/board.js'
import type { PinConfig } from '../config/pins.js'
import { CONSTANTS, lineRequest, lineValues, nameAt, STRUCTS } from './gpio-abi.js'
import { type Chip, openChip } from './gpio-chips.js'
import type { System } from './system.js'

// An edge ends the wait at once. It is bounded because Node cannot exit while one of its threads is in a system call.
const LONGEST_WAIT_MS = 200
const EVENTS_A_READ = 16

/** Pins through the GPIO character device. The kernel inverts active-low lines and debounces inputs. */
export class GpioLines implements Lines {
  readonly pins: readonly PinConfig[]
  readonly #system: System
  readonly #fds = new Map<string, number>()
  #watching: Promise<void> | undefined
  #isClosed = false

  constructor(system: System, pins: PinConfig[]) {
    this.#system = system
    this.pins = pins
  }

  open(folder = '/dev'): void {
    for (const pin of this.pins) {
      const chip = openChip(this.#system, pin.chip, folder)
      try {
        this.#fds.set(pin.name, this.#request(chip, pin))
      } finally {
        closeSync(chip.fd)
      }
    }
  }

  read(name: string): boolean {
    const values = this.#exchange(name, CONSTANTS.GPIO_V2_LINE_GET_VALUES_IOCTL, lineValues(false))
    return (values.readBigUInt64LE(STRUCTS.gpio_v2_line_values.bits) & 1n) === 1n
  }

  write(name: string, value: boolean): void {
    this.#exchange(name, CONSTANTS.GPIO_V2_LINE_SET_VALUES_IOCTL, lineValues(value))
  }

  watch(events: LineEvents): void {
    this.#watching = this.#relayEdges(events).catch((error) => {
      events.lost(new SetupError(`Can no longer watch the inputs: ${messageOf(error)}`))
    })
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await this.#watching
    for (const fd of this.#fds.values()) closeSync(fd)
    this.#fds.clear()
  }

  #exchange(name: string, request: number, values: Buffer): Buffer {
    try {
      this.#system.ioctl(this.#fds.get(name) ?? -1, request, values)
      return values
    } catch (error) {
      throw new SetupError(`The pin ${name} failed: ${messageOf(error)}`)
    }
  }

  #request(chip: Chip, pin: PinConfig): number {
    const refusal = (cause: string): Error =>
      new SetupError(`Cannot use line ${pin.line} of ${chip.path} for the pin ${pin.name}: ${cause}`)
    if (pin.line >= chip.lines) {
      throw refusal(`the chip has lines 0 to ${chip.lines - 1}. Give the GPIO (BCM) number, not the sysfs one`)
    }
    const request = lineRequest(pin)
    try {
      this.#system.ioctl(chip.fd, CONSTANTS.GPIO_V2_GET_LINE_IOCTL, request)
      return request.readInt32LE(STRUCTS.gpio_v2_line_request.fd)
    } catch (error) {
      if (systemCodeOf(error) !== 'EBUSY') {
        throw refusal(`${messageOf(error)}. It needs Linux 5.10 or later, and an input needs a line with interrupts`)
      }
      throw refusal(`it is in use by ${this.#holderOf(chip, pin)}. Stop that, or choose another line`)
    }
  }

  #holderOf(chip: Chip, pin: PinConfig): string {
    const { size, offset, consumer } = STRUCTS.gpio_v2_line_info
    const info = Buffer.alloc(size)
    info.writeUInt32LE(pin.line, offset)
    this.#system.ioctl(chip.fd, CONSTANTS.GPIO_V2_GET_LINEINFO_IOCTL, info)
    return nameAt(info, consumer) ? quote(nameAt(info, consumer)) : 'a driver'
  }

  async #relayEdges({ edge }: LineEvents): Promise<void> {
    const { size, id } = STRUCTS.gpio_v2_line_event
    const inputs = this.pins.filter(({ direction }) => direction === 'input')
    const names = new Map(inputs.map(({ name }) => [this.#fds.get(name) as number, name]))
    const events = Buffer.alloc(size * EVENTS_A_READ)
    while (names.size > 0 && !this.#isClosed) {
      for (const fd of await this.#system.poll([...names.keys()], LONGEST_WAIT_MS)) {
        const length = readSync(fd, events)
        if (length === 0) throw new Error('the chip has gone')
        for (let at = 0; at < length; at += size) {
          // "Rising" is from inactive to active, also on an active-low line.
          edge(names.get(fd) as string, events.readUInt32LE(at + id) === CONSTANTS.GPIO_V2_LINE_EVENT_RISING_EDGE)
        }
      }
    }
  }
}
