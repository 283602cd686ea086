import { me } from './api'
import type { Action, Command, Device, Rule } from './records'

/* These only decide what is shown. The server decides what is allowed. */

const role = () => me.value?.role

export function isAdmin(): boolean {
  return role()?.name === 'admin'
}

export function isOperator(): boolean {
  return isAdmin() || role()?.name === 'operator'
}

export function seesEveryDevice(): boolean {
  const isWide = ({ allowed, devices, deviceGroups }: Rule): boolean => allowed && !(devices ?? deviceGroups)
  return role()?.builtIn || role()?.see === true || Object.values(role()?.commands ?? {}).some(isWide)
}

export function ruleFor(type: string): Rule | undefined {
  const rules = role()?.commands ?? {}
  return Object.hasOwn(rules, type) ? rules[type] : rules['*']
}

export function mayCommand(device?: Device, type?: string): boolean {
  const fitting = type === undefined ? Object.values(role()?.commands ?? {}) : [ruleFor(type)]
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

/** Its users come for the switches, and are spared the rest. */
export function isOnlyForControls(): boolean {
  const types = Object.entries(role()?.commands ?? {}).flatMap(([type, { allowed }]) => (allowed ? [type] : []))
  return types.join() === 'set' && !hasTopics('publish') && !hasTopics('subscribe')
}

export function mayControl({ createdBy, webhook }: Action & { createdBy: string }): boolean {
  if (webhook) return isAdmin()
  return isOperator() || (mayAct() && createdBy === me.value?.name)
}

export function mayDecide({ status, approvers = [] }: Command): boolean {
  return status === 'awaiting_approval' && (isAdmin() || approvers.includes(role()?.name ?? ''))
}
