import type { Actor } from '../../../access/actors.js'
import { coversDevice, payloadFault, type Rule, ruleFor } from '../../../access/permissions.js'
import type { Device } from '../../../access/principals.js'
import { ADMIN } from '../../../access/users.js'
import { Refusal } from '../../../common/errors.js'
import type { JsonObject } from '../../../common/json.js'
import { quote } from '../../../common/text.js'
import type { Command } from '../command.js'

/* What a role's rules mean for commands. */

/** The rule under which the actor may send this, to some device or other. */
export function permittingRule({ name, role }: Actor, type: string, payload: JsonObject = {}): Rule {
  const rule = role && ruleFor(role.permissions, type)
  if (!rule) throw new Refusal('forbidden', `${name} may not send ${quote(type)} commands`)
  const fault = payloadFault(rule, payload)
  if (fault)
    throw new Refusal('forbidden', `In ${quote(type)} commands, ${name} ${fault.cause}`, { field: fault.field })
  return rule
}

export function checkCovered({ name }: Actor, rule: Rule, deviceId: string, device: Device | undefined): void {
  if (!coversDevice(rule, deviceId, device))
    throw new Refusal('forbidden', `${name} may not send this command to ${quote(deviceId)}`)
}

export function approversUnder({ requireApproval, approvers = [ADMIN] }: Rule): string[] | undefined {
  return requireApproval ? approvers : undefined
}

export function isApprover({ role }: Actor, { approvers }: Command): boolean {
  return role !== undefined && (role.name === ADMIN || (approvers?.includes(role.name) ?? false))
}

/** An approver sees what it is asked to approve, whatever its own devices. */
export function maySee(actor: Actor, command: Command): boolean {
  return actor.role?.sees(command.deviceId) || isApprover(actor, command)
}
