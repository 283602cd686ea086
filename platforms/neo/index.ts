import type { Platform } from '../platform.js'
import { neo } from './dialect.js'
import { ScheduleRequests } from './schedule-requests.js'
import { NeoServices } from './services.js'

export const platform: Platform = {
  name: 'neo',

  async attach({ addDialect, start, runtime, broker, access, router, scheduler, zone }) {
    const { principals, actors, audit } = access
    const { presence, activity, messages, responses } = router
    const { schedules, records } = scheduler
    await start(
      new NeoServices({ runtime, broker, principals, presence, activity, messages }),
      new ScheduleRequests({ runtime, audit, broker, actors, responses, schedules, records, zone }),
    )
    addDialect(neo)
  },

  restore: { dialect: () => neo },
  simulate: async (options) => (await import('./simulator.js')).startNeo(options),
}
