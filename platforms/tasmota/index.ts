import type { Platform } from '../platform.js'
import { announcer } from './announcer.js'
import { tasmota } from './firmware.js'

export const platform: Platform = {
  name: 'tasmota',
  attach({ addFirmware, router }) {
    addFirmware(tasmota)
    router.discovery.watch(announcer)
  },
  restore: { firmware: tasmota },
  simulateFirmware: async (options) => new (await import('./simulator.js')).TasmotaSimulator(options).start(),
}
