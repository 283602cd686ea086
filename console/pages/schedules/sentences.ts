import type { Action, Condition, Guard, Json, Reaction } from '../../client/records'
import { counted } from '../../ui/words'

export const OPERATORS: Record<string, string> = {
  '>': 'above',
  '>=': 'at least',
  '<': 'below',
  '<=': 'at most',
  '==': 'equal to',
  '!=': 'other than',
}

export function lengthInWords(seconds: number): string {
  if (seconds % 3600 === 0) return counted(seconds / 3600, 'hour')
  return seconds % 60 === 0 ? counted(seconds / 60, 'minute') : counted(seconds, 'second')
}

export function settingInWords(value: Json | undefined): string {
  if (typeof value === 'boolean') return value ? 'on' : 'off'
  return typeof value === 'string' ? value : (JSON.stringify(value) ?? '')
}

function testInWords({ operator = '', value }: Partial<Condition>): string {
  return `is ${operator === '==' ? '' : `${OPERATORS[operator]} `}${JSON.stringify(value)}`
}

/** To follow the rest of a sentence. */
export function guardsInWords(guards: Guard[] = []): string {
  const inWords = (guard: Guard): string => {
    const { between, deviceId, field, maxAge, ifUnknown } = guard
    if (between) return `between ${between.join(' and ')}`
    const age = maxAge ? `, by a reading of the last ${lengthInWords(maxAge)}` : ''
    return `if ${field} of ${deviceId} ${testInWords(guard)}${age}${ifUnknown === 'run' ? ' (or is not known)' : ''}`
  }
  return guards.length > 0 ? `, only ${guards.map(inWords).join(' and ')}` : ''
}

export function targetInWords({ deviceId, deviceIds, group }: NonNullable<Action['command']>): string {
  const many = deviceIds && (deviceIds.length > 3 ? `${deviceIds.length} devices` : deviceIds.join(', '))
  return deviceId ?? many ?? (group === undefined ? 'the device it is about' : `the group ${group}`)
}

export function actionInWords({ publish, command, webhook }: Action): string {
  if (webhook) return 'Call the webhook'
  if (!command) return `Publish to ${publish?.topic}`
  const { type, payload = {}, options: { for: seconds } = {} } = command
  const length = typeof seconds === 'number' ? ` for ${lengthInWords(seconds)}` : ''
  const settings = Object.entries(payload).map(([name, value]) => `${name} to ${settingInWords(value)}`)
  if (type === 'set') return `On ${targetInWords(command)}, set ${settings.join(' and ')}${length}`
  return `Send ${type} to ${targetInWords(command)}${length}`
}

export function watchInWords({ deviceId, group, condition, offline, for: seconds }: Reaction['when']): string {
  const device = deviceId ?? `a device of the group ${group}`
  const length = seconds ? ` for ${lengthInWords(seconds)}` : ''
  if (condition) return `${condition.field} of ${device} ${testInWords(condition)}${length}`
  return `${device} is ${offline ? 'offline' : 'back online'}${length}`
}
