import type { Platform } from '../platform.js'
import { biot } from './dialect.js'
import { restore } from './restore.js'
import { BiotShadows } from './shadows.js'
import { shadowTransport } from './transport.js'
import { Measurements } from './usage/measurements.js'
import { usageSessionRoutes } from './usage/routes.js'
import { UsageSessions } from './usage/usage-sessions.js'

export const platform: Platform = {
  name: 'biot',

  async attach({ addDialect, start, http, runtime, broker, access, router, retention, deviceEvents, zone }) {
    const { principals, devices } = access
    const { shadows, messages } = router
    const biotShadows = new BiotShadows({ runtime, broker, principals, shadows })
    const usageSessions = new UsageSessions({ runtime, principals, devices, biotShadows, messages })
    const measurements = new Measurements({ runtime, messages, usageSessions })

    usageSessions.changed.listen(({ sessionId, deviceId }) => deviceEvents.emit('sessions', sessionId, deviceId))
    measurements.added.listen(([{ sessionId, deviceId }, measurement]) =>
      deviceEvents.emit('measurements', { sessionId, ...measurement }, deviceId),
    )
    devices.afterCreate(({ name }) => biotShadows.prepareEnvironment(name))
    retention.add((cutoff) => measurements.sweep(cutoff))
    usageSessionRoutes(http, { usageSessions, measurements, zone })

    await start(biotShadows, usageSessions, measurements)
    addDialect({ ...biot, transport: shadowTransport(biotShadows, runtime.clock) })
  },

  restore,
  simulate: async (options) => (await import('./simulator.js')).startBiot(options),
}
