import { isObject, type Json, own } from '../common/json.js'
import { Closed, OneOf } from '../common/shapes.js'
import { type Static, Type } from '../common/typebox.js'

export const Condition = Closed({
  field: Type.String({ minLength: 1, maxLength: 500, description: 'A name, or a dotted path' }),
  operator: OneOf(['==', '!=', '>', '>=', '<', '<=']),
  value: Type.Unsafe<string | number | boolean | null>({ type: ['string', 'number', 'boolean', 'null'] }),
})
export type Condition = Static<typeof Condition>

/** The value at a dotted path. A key that has dots in it is found too. */
export function valueAt(subject: Json | undefined, path: string): Json | undefined {
  if (Array.isArray(subject)) return valueAt({ ...subject } as Json, path)
  if (!isObject(subject)) return undefined
  const dot = path.indexOf('.')
  if (dot === -1 || Object.hasOwn(subject, path)) return own(subject, path)
  return valueAt(own(subject, path.slice(0, dot)), path.slice(dot + 1))
}

/** Firmware often sends a number as text. */
function asNumber(value: Json): Json {
  return typeof value === 'string' && /^\s*[+-]?\d+(\.\d+)?\s*$/.test(value) ? Number(value) : value
}

/** `undefined` if the subject lacks the field, which makes no condition true, not even one with `!=`. */
export function evaluate({ field, operator, value }: Condition, subject: Json): boolean | undefined {
  const found = valueAt(subject, field)
  if (found === undefined) return undefined
  const isOrdering = operator !== '==' && operator !== '!='
  const isNumeric = isOrdering || typeof found === 'number' || typeof value === 'number'
  const [actual, wanted] = isNumeric ? [asNumber(found), asNumber(value)] : [found, value]
  if (!isOrdering) return (actual === wanted) === (operator === '==')
  if (typeof actual !== typeof wanted || (typeof actual !== 'number' && typeof actual !== 'string')) return false
  const order = actual === wanted ? 0 : actual < (wanted as typeof actual) ? -1 : 1
  return { '>': order > 0, '>=': order >= 0, '<': order < 0, '<=': order <= 0 }[operator]
}
