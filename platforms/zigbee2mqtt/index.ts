import type { Platform } from '../platform.js'
import { announcer } from './announcer.js'
import { listenForErrors } from './errors.js'
import { zigbee2mqtt } from './firmware.js'

export const platform: Platform = {
  name: 'zigbee2mqtt',
  attach(host) {
    host.addFirmware(zigbee2mqtt)
    host.router.discovery.watch(announcer)
    listenForErrors(host)
  },
  restore: { firmware: zigbee2mqtt },
  simulateFirmware: async (options) => new (await import('./simulator.js')).GatewaySimulator(options).start(),
}
