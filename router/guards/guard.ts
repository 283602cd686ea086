import { DAY } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { Closed, OneOf } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { readEdge } from '../../common/time-of-day.js'
import { type Static, Type } from '../../common/typebox.js'
import { Condition, checkCondition } from '../conditions.js'

const GuardInput = Closed({
  deviceId: Type.Optional(Type.String()),
  field: Type.Optional(Condition.properties.field),
  operator: Type.Optional(Condition.properties.operator),
  value: Type.Optional(Condition.properties.value),
  maxAge: Type.Optional(Type.Number({ exclusiveMinimum: 0, maximum: 315_360_000, description: 'Seconds' })),
  ifUnknown: Type.Optional(OneOf(['skip', 'run'])),
  between: Type.Optional(
    Type.Array(Type.String(), {
      minItems: 2,
      maxItems: 2,
      description: 'Times of day, or dawn, sunrise, sunset, dusk',
    }),
  ),
})
export const OnlyIf = Type.Array(GuardInput, { maxItems: 20, description: 'All must be true. [] removes them' })

export interface FieldGuard extends Condition {
  deviceId: string
  maxAge?: number
  ifUnknown?: 'skip' | 'run'
  between?: undefined
}

export type Guard = FieldGuard | { between: [from: string, to: string] }

export function isFieldGuard(guard: Guard): guard is FieldGuard {
  return guard.between === undefined
}

/** An empty list is none. */
export function readGuards(input: Static<typeof OnlyIf> | undefined): Guard[] | undefined {
  return input?.length ? input.map((guard, index) => readGuard(guard, `onlyIf.${index}`)) : undefined
}

function readGuard(guard: Static<typeof GuardInput>, path: string): Guard {
  const refuse = (part: string, complaint: string): never => {
    throw new Refusal('invalid_request', `"${path}.${part}" ${complaint}`, { field: `${path}.${part}` })
  }
  const { between, ...rest } = guard
  if (!between) {
    for (const part of ['deviceId', 'field', 'operator', 'value'] as const)
      if (guard[part] === undefined) refuse(part, 'is required, unless the guard is a "between"')
    checkCondition(path, guard as FieldGuard)
    return guard as FieldGuard
  }
  for (const part of Object.keys(rest)) refuse(part, 'does not go with "between". Make them two guards')
  const fault = (text: string): string =>
    `takes times of day such as "22:00", or dawn, sunrise, sunset or dusk, not ${quote(text)}`
  const [from, to] = between.map((text) => readEdge(text) ?? refuse('between', fault(text)))
  if (from === to || (from === DAY && to === 0)) refuse('between', 'ends when it starts, and would never be open')
  return { between: between.map((text) => text.trim().toLowerCase()) as [string, string] }
}
