import { HOUR, MINUTE, SECOND } from '../common/clock.js'
import { type Garden, WELL } from './garden.js'
import type { LateClock } from './late-clock.js'
import { HOT_DEVICE } from './scene.js'
import type { Workshop } from './workshop.js'

export const PAST_MS = HOUR
const STEP_MS = 30 * SECOND
const REPORTS_A_STEP = 3

const control = (target: string, state: string) => (workshop: Workshop) =>
  workshop.command(HOT_DEVICE, 'control', { target, state, options: { expireAfter: 120 } })

const set = (id: string, values: object) => (_: Workshop, garden: Garden) => garden.set(id, values)

/** By how many minutes ago it happened, oldest first. */
const EVENTS: [number, (workshop: Workshop, garden: Garden) => Promise<void>][] = [
  [59, control('heater', 'on')],
  [56, set('greenhouse', { heater: true })],
  [55, set('tunnel', { switch0: true })],
  [53, control('pump', 'on')],
  [50, set(WELL, { power1: true })],
  [49, set('bed-3-valve', { state: true })],
  [48, (workshop) => workshop.command('pump', 'config', { reportInterval: 30 })],
  [42, control('pump', 'off')],
  [39, set('bed-3-valve', { state: false })],
  [38, set(WELL, { power1: false })],
  [37, control('valve', 'on')],
  [33, (workshop) => workshop.unplug(HOT_DEVICE)],
  [30, control('pump', 'on')],
  [25, (workshop) => workshop.plugIn(HOT_DEVICE)],
  [23, control('heater', 'on')],
  [21, set('greenhouse', { heater: false })],
  [20, set(WELL, { power1: true })],
  [19, control('pump', 'on')],
  [15, (workshop) => workshop.leaveSession()],
  [12, set('greenhouse', { heater: true })],
  [10, set(WELL, { power1: false })],
  [8, control('pump', 'off')],
  [3, (workshop) => workshop.failLogin()],
  // Left for the visitor to adopt.
  [1, (_, garden) => garden.plugIn('tasmota', 'henhouse')],
]

/** Lives through the last hour in a moment, with real messages and commands, so that the plots have something to show. */
export async function playPast(clock: LateClock, workshop: Workshop, garden: Garden): Promise<void> {
  const ahead = [...EVENTS]
  while (clock.behindMs > 0) {
    await Promise.all([garden.report(), ...Array.from({ length: REPORTS_A_STEP }, () => workshop.report())])
    if (ahead[0] && clock.behindMs <= ahead[0][0] * MINUTE) await ahead.shift()?.[1](workshop, garden)
    await clock.skip(STEP_MS)
  }
}
