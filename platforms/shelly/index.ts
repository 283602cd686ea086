import type { Platform } from '../platform.js'
import { ShellyAnnouncer } from './announcer.js'
import { shelly } from './firmware.js'

export const platform: Platform = {
  name: 'shelly',
  attach(host) {
    host.addFirmware(shelly)
    host.router.discovery.watch(new ShellyAnnouncer(host))
  },
  restore: { firmware: shelly },
  simulateFirmware: async (options) => new (await import('./simulator.js')).ShellySimulator(options).start(),
}
