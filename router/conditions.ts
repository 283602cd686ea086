import { Refusal } from '../common/errors.js'
import { isObject, isSameJson, type Json, own } from '../common/json.js'
import { Closed, OneOf } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { type Static, Type } from '../common/typebox.js'
import { booleanIn, numberIn } from './readings/values.js'

export const Condition = Closed({
  field: Type.String({ minLength: 1, maxLength: 500, description: 'A name, or a dotted path' }),
  operator: OneOf(['==', '!=', '>', '>=', '<', '<=']),
  value: Type.Unsafe<string | number | boolean | null>({ type: ['string', 'number', 'boolean', 'null'] }),
})
export type Condition = Static<typeof Condition>

/** For a message, which may be one bare value. */
export const PayloadCondition = Closed({ ...Condition.properties, field: Type.Optional(Condition.properties.field) })
export type PayloadCondition = Static<typeof PayloadCondition>

/** The value at a dotted path. A key that has dots in it is found too. */
export function valueAt(subject: Json | undefined, path: string): Json | undefined {
  if (Array.isArray(subject)) return valueAt({ ...subject } as Json, path)
  if (!isObject(subject)) return undefined
  if (Object.hasOwn(subject, path)) return own(subject, path)
  for (let dot = path.indexOf('.'); dot !== -1; dot = path.indexOf('.', dot + 1)) {
    const found = valueAt(own(subject, path.slice(0, dot)), path.slice(dot + 1))
    if (found !== undefined) return found
  }
  return undefined
}

/** A number with a comma, a space or a unit. As text, it compares with no number. */
const MISWRITTEN_NUMBER = /^[+\-−]?(?:\d[\d, ]*(?:\.[\d,]*)?|[.,]\d+)(?:e[+-]?\d+)? ?[\p{L}°%/]{0,4}$/iu

/** Refuses one that could never be true as it was meant. The `stored` one passes, so that its record stays editable. */
export function checkCondition(path: string, condition: PayloadCondition | undefined, stored?: PayloadCondition): void {
  if (!condition || isSameJson(condition, stored)) return
  const { field, operator, value } = condition
  const refuse = (part: string, complaint: string): never => {
    throw new Refusal('invalid_request', `"${path}.${part}" ${complaint}`, { field: `${path}.${part}` })
  }
  if (field !== field?.trim()) refuse('field', `must name a field, with no space at either end, not ${quote(field)}`)
  const limit = numberIn(value) ?? value
  if (operator === '==' || operator === '!=' || typeof limit === 'number') return
  // Other text is compared as text, which suits dates.
  if (typeof limit !== 'string' || limit.trim() === '' || MISWRITTEN_NUMBER.test(limit.trim()))
    refuse('value', `must be a number to compare with ${operator}, written like 30.5, not ${quote(value)}`)
}

/**
 * The one meaning of each operator. `undefined` if the subject lacks the field, which makes no condition true, not even
 * one with `!=`. With no field, the subject itself is tested, if it is a bare value.
 */
export function evaluate({ field, operator, value }: PayloadCondition, subject: Json): boolean | undefined {
  const found = field !== undefined ? valueAt(subject, field) : typeof subject === 'object' ? undefined : subject
  if (found === undefined) return undefined
  const isOrdering = operator !== '==' && operator !== '!='
  const isNumeric = isOrdering || typeof found === 'number' || typeof value === 'number'
  const meant = (each: Json): Json =>
    (isNumeric ? numberIn(each) : undefined) ?? (isOrdering ? undefined : booleanIn(each)) ?? each
  const [actual, wanted] = [meant(found), meant(value)]
  if (!isOrdering) return (actual === wanted) === (operator === '==')
  if (typeof actual !== typeof wanted || (typeof actual !== 'number' && typeof actual !== 'string')) return false
  const order = actual === wanted ? 0 : actual < (wanted as typeof actual) ? -1 : 1
  return { '>': order > 0, '>=': order >= 0, '<': order < 0, '<=': order <= 0 }[operator]
}
