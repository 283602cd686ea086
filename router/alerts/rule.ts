import type { TSchema } from 'typebox'
import type { Creator } from '../../access/actors.js'
import { Refusal } from '../../common/errors.js'
import { Closed, Label } from '../../common/shapes.js'
import { isoTime } from '../../common/time.js'
import { type Static, type TUnsafe, Type } from '../../common/typebox.js'
import { Condition, checkCondition } from '../conditions.js'
import { checkTemplate } from '../templates/liquid.js'
import type { Watch, Watched } from '../watches/watch.js'

const TEN_YEARS = 315_360_000

function OrNull<Schema extends TSchema>(schema: Schema): TUnsafe<Static<Schema> | null> {
  return Type.Unsafe({ ...schema, type: [(schema as { type?: string }).type, 'null'] })
}

const Yes = Type.Optional(Type.Unsafe<true>({ enum: [true] }))
const When = Closed({
  field: Type.Optional(Condition.properties.field),
  operator: Type.Optional(Condition.properties.operator),
  value: Type.Optional(Condition.properties.value),
  offline: Yes,
  silent: Yes,
})

const OPTIONAL_FIELDS = {
  deviceId: Type.Optional(OrNull(Type.String())),
  deviceIds: Type.Optional(OrNull(Type.Array(Type.String(), { minItems: 1, maxItems: 10_000 }))),
  group: Type.Optional(OrNull(Type.String({ minLength: 1, maxLength: 128 }))),
  for: Type.Optional(OrNull(Type.Number({ minimum: 0, maximum: TEN_YEARS, description: 'Seconds without a break' }))),
  clearWhen: Type.Optional(OrNull(Condition)),
  repeat: Type.Optional(
    OrNull(Type.Number({ minimum: 1, maximum: TEN_YEARS, description: 'Seconds, until it is acknowledged' })),
  ),
  channels: Type.Optional(
    OrNull(Type.Array(Type.String(), { maxItems: 100, description: 'Their names. Without any, the default ones' })),
  ),
  message: Type.Optional(OrNull(Type.String({ maxLength: 4000, description: 'A Liquid template' }))),
}

const Name = Type.Unsafe<string>({ ...Label, pattern: '\\S', patternHint: 'more than spaces' })
export const NewRule = Closed({ name: Name, when: When, ...OPTIONAL_FIELDS })
export const RuleEdit = Closed({ name: Type.Optional(Name), when: Type.Optional(When), ...OPTIONAL_FIELDS })
export type NewRule = Static<typeof NewRule>
export type RuleEdit = Static<typeof RuleEdit>

/** What its user has said. */
export interface RuleSettings {
  name: string
  deviceId?: string | undefined
  deviceIds?: string[] | undefined
  group?: string | undefined
  when: Static<typeof When>
  for: number
  clearWhen?: Condition | undefined
  repeat?: number | undefined
  channels?: string[] | undefined
  message?: string | undefined
}

export interface Rule extends RuleSettings {
  ruleId: string
  /** New whenever `when` is, so that it starts afresh. */
  watchId: string
  creator: Creator
  createdAt: number
}

function refuse(field: string, message: string): never {
  throw new Refusal('invalid_request', message, { field })
}

/** Refuses what could never fire as it was meant. */
export function readRule(input: NewRule): RuleSettings {
  const { name, when, deviceId, deviceIds, group, clearWhen, repeat, channels, message } = input
  const { field, operator, value, offline, silent } = when
  if ([deviceId, deviceIds, group].filter((target) => target != null).length > 1)
    refuse('deviceId', 'Give only one of "deviceId", "deviceIds" and "group", or none for every device')
  const isCondition = operator !== undefined || value !== undefined
  if ([isCondition, offline, silent].filter(Boolean).length !== 1 || (offline && field !== undefined))
    refuse(
      'when',
      '"when" is one of {field, operator, value}, {offline: true} and {silent: true}, which may name a field',
    )
  for (const part of isCondition ? (['field', 'operator', 'value'] as const) : [])
    if (when[part] === undefined) refuse(`when.${part}`, `"when.${part}" is required`)
  checkCondition('when', { field, operator: operator ?? '==', value: value ?? null })
  checkCondition('clearWhen', clearWhen ?? undefined)
  if (clearWhen && clearWhen.field === field && isSameWay(when, clearWhen))
    refuse('clearWhen', '"clearWhen" says when the trouble is over, so it must point the other way than "when"')
  if (silent && !input.for)
    refuse('for', 'A rule on silence needs "for": the seconds without a reading that are too many')
  if (message) checkTemplate(message, 'message')
  return {
    ...{ name: name.trim(), when, for: input.for ?? 0, clearWhen: clearWhen ?? undefined, repeat: repeat ?? undefined },
    ...{ deviceId: deviceId?.trim(), group: group?.trim(), deviceIds: deviceIds ? distinct(deviceIds) : undefined },
    channels: channels?.length ? distinct(channels) : undefined,
    message: message?.trim() || undefined,
  }
}

function isSameWay({ operator = '==', value }: RuleSettings['when'], clearWhen: Condition): boolean {
  if (/^[<>]/.test(operator)) return operator[0] === clearWhen.operator[0]
  return operator === clearWhen.operator && value === clearWhen.value
}

function distinct(names: string[]): string[] {
  return [...new Set(names.map((name) => name.trim()))]
}

/** The input that would make this rule. */
export function settingsOf(rule: RuleSettings): RuleSettings {
  const { name, deviceId, deviceIds, group, when, clearWhen, repeat, channels, message } = rule
  return { name, deviceId, deviceIds, group, when, for: rule.for, clearWhen, repeat, channels, message }
}

export function namedDevices({ deviceId, deviceIds }: RuleSettings): string[] | undefined {
  return deviceId === undefined ? deviceIds : [deviceId]
}

export function conditionOf({ when }: RuleSettings): Condition | undefined {
  return when.operator && (when as Condition)
}

/** What the rule asks of a watch. */
export function watchedBy(rule: RuleSettings): Pick<Watch, 'when' | 'seconds' | 'clearWhen'> {
  const condition = conditionOf(rule)
  const when: Watched = condition ? { condition } : rule.when
  return { when, seconds: rule.for, clearWhen: rule.clearWhen }
}

export function ruleView(rule: Rule): object {
  return { ruleId: rule.ruleId, ...settingsOf(rule), createdBy: rule.creator.name, createdAt: isoTime(rule.createdAt) }
}
