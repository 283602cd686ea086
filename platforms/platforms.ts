import type { Platform } from './platform.js'

/** The built-in platforms, a line for each. The first one's dialect is the default. */
export async function loadPlatforms(): Promise<Platform[]> {
  return [
    (await import('./deiot/index.js')).platform,
    (await import('./neo/index.js')).platform,
    (await import('./biot/index.js')).platform,
    (await import('./cococo/index.js')).platform,
    (await import('./aws/index.js')).platform,
    (await import('./tasmota/index.js')).platform,
    (await import('./shelly/index.js')).platform,
    (await import('./zigbee2mqtt/index.js')).platform,
    (await import('./homeassistant/index.js')).platform,
  ]
}
