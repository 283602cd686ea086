import type { Platform } from '../platform.js'
import { announcer } from './announcer.js'
import { homeassistant } from './firmware.js'

export const platform: Platform = {
  name: 'homeassistant',
  attach({ addFirmware, router }) {
    addFirmware(homeassistant)
    router.discovery.watch(announcer)
  },
  restore: { firmware: homeassistant },
  simulateFirmware: async (options) => new (await import('./simulator.js')).EsphomeSimulator(options).start(),
}
