import type { Change } from '../../persistence/change.js'
import type { Command } from '../commands/command.js'
import type { Report } from '../commands/lifecycle.js'

/**
 * Makes a dialect one whose devices fetch their commands. The queue sends nothing: when a command could go, it is put on
 * offer and stays `queued` until the device reports on it. The platform takes the requests, with `DeviceQueue.serve`.
 */
export interface Fetching {
  /** The default of that option. A device that polls may do so seldom. */
  expireAfter: number
  /** Adds to each commit that changes a device's offers. */
  announce(change: Change, deviceId: string, before: Command[], after: Command[]): void
}

/** A device's commands as one of its requests finds them. */
export interface Offers {
  /** Those on offer that have not ended, started or not. */
  open(): Command[]
  /** The one that the request names, if it has ever been on offer. */
  named(): Command | undefined
  /** Returns the command as the report leaves it. */
  report(commandId: string, report: Report): Command
}

export interface OfferRequest {
  commandId?: string | undefined
  /** What it adds to the change is stored with its reports. It runs again after a version conflict. */
  handle(offers: Offers, change: Change): void
}
