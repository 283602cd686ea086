import { constants, openSync } from 'node:fs'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'

export const OR_SIMULATE = 'To run without hardware, use --simulate'

const FIXES = {
  gpio: 'List the chips with `ls /dev/gpiochip*`; a container needs the chip under `devices`',
  spi: 'Turn SPI on with `sudo raspi-config nonint do_spi 0` and reboot; a container needs it under `devices`',
}

/** `group` is the one to which Raspberry Pi OS gives such devices. */
export function openDevice(path: string, group: keyof typeof FIXES): number {
  try {
    return openSync(path, constants.O_RDWR)
  } catch (error) {
    const code = systemCodeOf(error)
    if (code === 'ENOENT') throw new SetupError(`There is no ${path}. ${FIXES[group]}. ${OR_SIMULATE}`)
    if (code !== 'EACCES' && code !== 'EPERM') throw new SetupError(`Cannot open ${path}: ${messageOf(error)}`)
    throw new SetupError(`This user may not open ${path}. Run \`sudo usermod -aG ${group} $USER\` and log in again`)
  }
}
