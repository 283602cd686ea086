import { loadPlatforms } from '../platforms/platforms.js'

/** Starts a simulated device, by dialect. */
export const SIMULATORS = Object.fromEntries((await loadPlatforms()).map(({ name, simulate }) => [name, simulate]))
