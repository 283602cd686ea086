import type { Platform } from '../platform.js'
import { cococo } from './dialect.js'

export const platform: Platform = {
  name: 'cococo',
  attach: ({ addDialect }) => addDialect(cococo),
  restore: { dialect: () => cococo },
  simulate: async (options) => (await import('./simulator.js')).startCococo(options),
}
