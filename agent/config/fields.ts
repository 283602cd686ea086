import { isObject, type Json } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { folded, Unfit, unfit } from '../values.js'

/** An object's fields under their proper names. An unknown one is refused: a misspelt `activeLow` would start a motor. */
export function fieldsOf<Name extends string>(
  value: Json | undefined,
  where: string,
  known: Record<Name, string[]>,
): Partial<Record<Name, Json>> {
  if (!isObject(value)) return unfit(where, 'an object', value)
  const names = Object.keys(known) as Name[]
  const fields: Partial<Record<Name, Json>> = {}
  for (const [key, field] of Object.entries(value)) {
    if (/^(\/\/|#|[_$]?comment$|\$schema$)/.test(key)) continue
    const name = names.find((name) => [name, ...known[name]].map(folded).includes(folded(key)))
    if (!name) throw new Unfit(`${where} has the unknown field ${quote(key)}; its fields are ${names.join(', ')}`)
    if (name in fields) throw new Unfit(`${where} gives ${name} twice`)
    if (field !== null) fields[name] = field
  }
  return fields
}
