import type { Source } from '../commands/command.js'

/** What an action is performed for. */
export interface Occasion {
  source: Source
  dueAt: number
  /** How long a publish to a device's command topic may wait for the device. */
  graceSeconds: number
  /** For a command that names no target. */
  aboutDevice?: string | undefined
  /** What a reaction has heard. One that watches a device has no topic. */
  message?: { topic: string | null; payload: Buffer }
  /** For the dates in templates, if it is not the server's. */
  zone?: string
}
