import type { Actor, Actors } from '../../../access/actors.js'
import type { Principals } from '../../../access/principals.js'
import { ADMIN } from '../../../access/users.js'
import { isRefusal, Refusal } from '../../../common/errors.js'
import type { Command } from '../command.js'
import { checkSeconds } from '../timed-orders.js'
import { approversUnder, checkCovered, permittingRule } from './role-rules.js'

export function isSentBy({ createdBy, senderUid }: Command, actor: Actor): boolean {
  return createdBy === actor.name && (senderUid ?? actor.uid) === actor.uid
}

/** Returns the roles that would have to approve it. */
export function checkCouldSend(actor: Actor, command: Command, principals: Principals): string[] | undefined {
  const { type, payload, deviceId, verbatim } = command
  if (verbatim) {
    if (actor.rights.mayPublish(verbatim.topic)) return undefined
    throw new Refusal('forbidden', `${actor.name} may not publish to the device's command topic`)
  }
  const rule = permittingRule(actor, type, payload)
  checkCovered(actor, rule, deviceId, principals.device(deviceId))
  return approversUnder(rule)
}

/** For a rule that has come to ask for a time, or for a shorter one. */
function checkStillBounded(sender: Actor, { type, payload, controls, options }: Command): void {
  const isOff = controls !== undefined && Object.values(payload).every((value) => value === false)
  checkSeconds(sender, permittingRule(sender, type, payload), type, options.for, isOff)
}

/** Why the command's sender could not send it now, if so. */
export function objectionTo(command: Command, actors: Actors, principals: Principals): string | undefined {
  // It was permitted with the command that it follows.
  if (command.follows) return undefined
  const sender = actors.named(command.createdBy)
  if (!sender || !isSentBy(command, sender)) return `Its sender, ${command.createdBy}, has been deleted`
  try {
    const approvers = checkCouldSend(sender, command, principals)
    if (!command.verbatim) checkStillBounded(sender, command)
    if (!approvers) return undefined
    if (!command.approvers) return 'Its sender now needs approval for it'
    const isStale = command.approvers.some((role) => role !== ADMIN && !approvers.includes(role))
    return isStale && command.status === 'awaiting_approval' ? 'The roles that may approve it have changed' : undefined
  } catch (error) {
    if (isRefusal(error)) return error.message
    throw error
  }
}
