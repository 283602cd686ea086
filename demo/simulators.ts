import { loadPlatforms } from '../platforms/platforms.js'

const platforms = await loadPlatforms()

/** Starts a simulated device, by dialect. */
export const SIMULATORS = Object.fromEntries(
  platforms.flatMap(({ name, simulate }) => (simulate ? [[name, simulate]] : [])),
)

/** Starts simulated firmware that announces itself, by dialect. */
export const FIRMWARES = Object.fromEntries(
  platforms.flatMap(({ name, simulateFirmware }) => (simulateFirmware ? [[name, simulateFirmware]] : [])),
)
