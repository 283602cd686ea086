import { closeSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { messageOf, SetupError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { OR_SIMULATE, openDevice } from './device-file.js'
import { CONSTANTS, nameAt, STRUCTS } from './gpio-abi.js'
import type { System } from './system.js'

/** By label, because the Pi 5's header is gpiochip4 on some kernels and gpiochip0 on others. */
const HEADER_LABELS = ['pinctrl-rp1', 'pinctrl-bcm2711', 'pinctrl-bcm2835']

export interface Chip {
  fd: number
  path: string
  label: string
  lines: number
}

/** Opens the chip that a pin's config names, or else the one behind a Pi's header. */
export function openChip(system: System, wanted: string | undefined, folder: string): Chip {
  if (wanted?.includes('/')) return openPath(system, wanted)
  if (wanted && /^gpiochip\d+$/.test(wanted)) return openPath(system, join(folder, wanted))

  const names = readdirSync(folder).filter((name) => /^gpiochip\d+$/.test(name))
  if (names.length === 0) {
    throw new SetupError(
      `This machine has no GPIO chip (${folder}/gpiochip*); a container needs one under \`devices\`. ${OR_SIMULATE}`,
    )
  }
  const others: string[] = []
  let obstacle: unknown
  for (const name of names) {
    try {
      const chip = openPath(system, join(folder, name))
      if ((wanted ? [wanted] : HEADER_LABELS).includes(chip.label)) return chip
      closeSync(chip.fd)
      others.push(`${name} (${chip.label})`)
    } catch (error) {
      // It matters only if none of the others is the one.
      obstacle ??= error
    }
  }
  const missing = wanted ? `the label ${quote(wanted)}` : "the label of a Raspberry Pi's header"
  throw obstacle ?? new SetupError(`No GPIO chip has ${missing}. Set the pin's "chip" to one of ${others.join(', ')}`)
}

function openPath(system: System, path: string): Chip {
  const { size, label, lines } = STRUCTS.gpiochip_info
  const fd = openDevice(path, 'gpio')
  const info = Buffer.alloc(size)
  try {
    system.ioctl(fd, CONSTANTS.GPIO_GET_CHIPINFO_IOCTL, info)
  } catch (error) {
    closeSync(fd)
    throw new SetupError(`${path} is not a GPIO chip (${messageOf(error)}). Give one such as /dev/gpiochip0`)
  }
  return { fd, path, label: nameAt(info, label), lines: info.readUInt32LE(lines) }
}
