import type { Platform } from '../platform.js'
import { attachJobs } from './jobs/jobs.js'

export const platform: Platform = {
  name: 'aws',

  async attach(host) {
    await attachJobs(host)
  },

  simulate: async (options) => (await import('./simulator.js')).startAws(options),
}
