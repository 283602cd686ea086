import type { Actor } from '../../access/actors.js'
import type { Rule } from '../../access/permissions.js'
import type { JsonObject } from '../../common/json.js'
import type { Command, Source } from './command.js'
import type { OptionsInput } from './options.js'

/** A command as it is asked for, but for its target. */
export interface Order {
  type: string
  payload?: JsonObject | undefined
  options?: OptionsInput | undefined
}

/** An order that its sender may give, to the devices that `rule` covers. Only `Commands` makes one. */
export interface Permit {
  actor: Actor
  order: Order
  rule: Rule
  verbatim?: Command['verbatim']
}

export interface Origin {
  source?: Source
  /** When a schedule's run was due, if earlier than now. */
  dueAt?: number
  /** How long the rate limit holds it back. */
  delayMs?: number
  isInRollout?: boolean
}
