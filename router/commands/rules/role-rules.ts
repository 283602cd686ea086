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

/** Of a command and its follow-up, an approver must be one for both. An admin always is. */
export function approversUnder(...rules: Rule[]): string[] | undefined {
  const [first, second] = rules.flatMap(({ requireApproval, approvers = [ADMIN] }) =>
    requireApproval ? [approvers] : [],
  )
  const common = second ? first?.filter((role) => second.includes(role)) : first
  return common?.length === 0 ? [ADMIN] : common
}

export function isApprover({ role }: Actor, { approvers }: Command): boolean {
  return role !== undefined && (role.name === ADMIN || (approvers?.includes(role.name) ?? false))
}

/** An approver sees what it is asked to approve, whatever its own devices. */
export function maySee(actor: Actor, command: Command): boolean {
  return actor.role?.sees(command.deviceId) || isApprover(actor, command)
}
