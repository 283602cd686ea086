import { me } from './api'
import type { Action, Command, Device, Role } from './records'

/* These only decide what is shown. The server decides what is allowed. */

const role = () => me.value?.role

export function isAdmin(): boolean {
  return role()?.name === 'admin'
}

export function isOperator(): boolean {
  return isAdmin() || role()?.name === 'operator'
}

export function seesEveryDevice(): boolean {
  const isWide = ({ allowed, devices, deviceGroups }: Role['commands'][string]): boolean =>
    allowed && !(devices ?? deviceGroups)
  return role()?.builtIn || Object.values(role()?.commands ?? {}).some(isWide)
}

export function mayCommand(device?: Device, type?: string): boolean {
  const rules = role()?.commands ?? {}
  const fitting = type === undefined ? Object.values(rules) : [Object.hasOwn(rules, type) ? rules[type] : rules['*']]
  return fitting.some((rule) => {
    if (!rule?.allowed) return false
    const { devices, deviceGroups } = rule
    return (
      !device ||
      !(devices ?? deviceGroups) ||
      devices?.includes(device.id) ||
      deviceGroups?.some((group) => device.groups.includes(group))
    )
  })
}

export function hasTopics(right: 'publish' | 'subscribe', prefix = ''): boolean {
  const grants = [role()?.mqtt[right], role()?.mqtt.fallback?.[right]]
  return grants.some((grant) => grant === true || grant?.some((filter) => filter.startsWith(prefix)))
}

export function mayAct(): boolean {
  return mayCommand() || hasTopics('publish')
}

export function mayControl({ createdBy, webhook }: Action & { createdBy: string }): boolean {
  if (webhook) return isAdmin()
  return isOperator() || (mayAct() && createdBy === me.value?.name)
}

export function mayDecide({ status, approvers = [] }: Command): boolean {
  return status === 'awaiting_approval' && (isAdmin() || approvers.includes(role()?.name ?? ''))
}
