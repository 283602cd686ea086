import type { Platform } from '../platform.js'
import { deiot } from './dialect.js'

export const platform: Platform = {
  name: 'deiot',
  attach: ({ addDialect, workspace }) => addDialect(deiot(workspace)),
  restore: { dialect: deiot },
  simulate: async (options) => (await import('./simulator.js')).startDeiot(options),
}
