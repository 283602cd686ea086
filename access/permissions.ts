import { isObject, type Json, type JsonObject, own } from '../common/json.js'
import { Closed } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { type Static, Type } from '../common/typebox.js'
import { groupName } from './devices.js'
import type { Device } from './principals.js'
import { MqttEdit, type MqttPermissions } from './role-topics.js'

export const ANY_TYPE = '*'

const Names = Type.Array(Type.String({ minLength: 1, maxLength: 200 }))
const Rule = Closed({
  allowed: Type.Boolean(),
  devices: Type.Optional(Names),
  deviceGroups: Type.Optional(Names),
  fields: Type.Optional(Names),
  maxValue: Type.Optional(
    Type.Unsafe<Record<string, number>>({ type: 'object', additionalProperties: { type: 'number' } }),
  ),
  requireFor: Type.Optional(Type.Boolean({ description: 'Only timed commands. maxValue.for bounds their seconds' })),
  requireApproval: Type.Optional(Type.Boolean()),
  approvers: Type.Optional(Type.Array(Type.String(), { minItems: 1, description: 'Roles. The default is admin' })),
})
export type Rule = Static<typeof Rule>

const Scope = Closed({ devices: Type.Optional(Names), deviceGroups: Type.Optional(Names) })
export type Scope = Static<typeof Scope>

export const PermissionsEdit = Closed({
  commands: Type.Optional(
    Type.Unsafe<Record<string, Rule | null>>({
      type: 'object',
      additionalProperties: { ...Rule, type: ['object', 'null'] },
      description: 'By command type, or * for all others. Each replaces the rule of its type, and null removes it',
    }),
  ),
  mqtt: Type.Optional(MqttEdit),
  see: Type.Optional(
    Type.Unsafe<Scope | boolean | null>({
      ...Scope,
      type: ['object', 'boolean', 'null'],
      description:
        'Devices that it may read without a rule for them; true is all. It replaces the last, and null removes it',
    }),
  ),
})

export interface Permissions {
  commands: Record<string, Rule>
  mqtt: MqttPermissions
  /** What it may read beside the devices of its rules. */
  see?: Scope | true | undefined
}

/** The rule that allows a type, if one does. A type's own rule hides the fallback. */
export function ruleFor({ commands }: Permissions, type: string): Rule | undefined {
  const rule = own(commands, type) ?? own(commands, ANY_TYPE)
  return rule?.allowed ? rule : undefined
}

export function coversEveryDevice({ devices, deviceGroups }: Scope): boolean {
  return devices === undefined && deviceGroups === undefined
}

export function coversGroup(rule: Scope, group: string): boolean {
  return coversEveryDevice(rule) || (rule.deviceGroups?.some((each) => groupName(each) === groupName(group)) ?? false)
}

export function coversDevice(rule: Scope, id: string, device: Device | undefined): boolean {
  return (
    coversEveryDevice(rule) ||
    rule.devices?.includes(id) ||
    (device?.groups.some((group) => coversGroup(rule, group)) ?? false)
  )
}

/** Why a rule does not let a payload through, if it does not. */
export function payloadFault(
  { fields, maxValue }: Rule,
  payload: JsonObject,
): { field: string; cause: string } | undefined {
  const stray = fields && strayField(payload, fields, '')
  if (stray !== undefined)
    return { field: stray, cause: `may not set ${quote(stray)}, only ${fields?.join(', ') || 'an empty payload'}` }
  for (const [field, most] of Object.entries(maxValue ?? {})) {
    // A device may read "9999" or [9999] as a number, so only a number passes.
    const isWithin = valuesAt(payload, field).every((value) => typeof value === 'number' && value <= most)
    if (!isWithin) return { field, cause: `may set ${quote(field)} only to a number up to ${most}` }
  }
  return undefined
}

function strayField(object: JsonObject, fields: string[], prefix: string): string | undefined {
  for (const [key, value] of Object.entries(object)) {
    const path = prefix + key
    if (fields.includes(path)) continue
    const leadsOn = isObject(value) && fields.some((field) => field.startsWith(`${path}.`))
    const stray = leadsOn ? strayField(value, fields, `${path}.`) : path
    if (stray !== undefined) return stray
  }
  return undefined
}

/** Every reading of a dotted path. Something else in the place of an object on the way is given as it is. */
function valuesAt(object: JsonObject, path: string): Json[] {
  return Object.entries(object).flatMap(([key, value]): Json[] => {
    if (key === path) return [value]
    if (!path.startsWith(`${key}.`)) return []
    return isObject(value) ? valuesAt(value, path.slice(key.length + 1)) : [[value]]
  })
}
