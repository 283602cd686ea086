import type { Peer, Tracker } from '../../broker/port.js'
import type { JsonObject } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import type { Command } from '../commands/command.js'

/** Puts one device's commands on the wire, as part of one commit. */
export interface Dispatch {
  /** Whether something else has the command's way to the device. `open` gives all of the device's open commands. */
  isBlocked(command: Command, open: () => Command[]): boolean
  send(change: Change, command: Command, peer: Peer, tracker: Tracker): void
  /** The command has ended. */
  finish(change: Change, command: Command): void
  save(change: Change): void
}

/** Takes commands to devices by way of something stored, such as a shadow. */
export interface Transport {
  /** Where someone could command a device directly, past schemas and approval. */
  directFilter: string
  /** Another service commits the receipt of a message on an answer topic. */
  settlesAnswers: boolean
  /** The reason, if its commands cannot be signed. */
  whyUnsignable?: string
  /** Refuses what it could not carry. */
  check(deviceId: string, type: string, payload: JsonObject): void
  /** Reads what it needs to send or finish these commands. */
  open(deviceId: string, commands: Command[]): Promise<Dispatch>
  /** The id of the command that a reply's `channel` was last used for. */
  commandIn(deviceId: string, channel: string): Promise<string | undefined>
}
