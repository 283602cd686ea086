import type { Platform } from '../platform.js'
import { attachDataPlane } from './data-plane/data-plane.js'
import { attachJobs } from './jobs/jobs.js'
import { attachProvisioning } from './provisioning/provisioning.js'
import { attachSignatures } from './signatures/signatures.js'

export const platform: Platform = {
  name: 'aws',

  async attach(host) {
    await attachJobs(host)
    await attachProvisioning(host)
    await attachSignatures(host)
    attachDataPlane(host)
  },

  simulate: async (options) => (await import('./simulator.js')).startAws(options),
}
