import type { Json, JsonObject } from '../../common/json.js'

const NUMBER = /^\s*[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?\s*$/i
const BOOLEAN = /^\s*(?:(on|true)|off|false)\s*$/i
/** A longer array is a waveform and not a few channels, and would leave no room for the device's other fields. */
export const MAX_ARRAY_FIELDS = 32

/** Firmware often sends a number as text. */
export function numberIn(value: Json | undefined): number | undefined {
  if (typeof value === 'number') return value
  const number = typeof value === 'string' && NUMBER.test(value) ? Number(value) : Number.NaN
  return Number.isFinite(number) ? number : undefined
}

export function booleanIn(value: Json | undefined): boolean | undefined {
  if (typeof value === 'boolean') return value
  const match = typeof value === 'string' ? BOOLEAN.exec(value) : null
  return match ? match[1] !== undefined : undefined
}

type Visit = (field: string, value: number) => void

/** Visits all that can be plotted, by its dotted name, with a boolean as 0 or 1. Returns false if an array was cut. */
export function eachNumber(fields: JsonObject, visit: Visit, prefix = ''): boolean {
  let isWhole = true
  for (const key in fields) isWhole = visitValue(prefix + key, fields[key] as Json, visit) && isWhole
  return isWhole
}

function visitValue(name: string, value: Json, visit: Visit): boolean {
  if (Array.isArray(value)) {
    const kept = { ...value.slice(0, MAX_ARRAY_FIELDS) } as unknown as JsonObject
    const isCut = value.length > MAX_ARRAY_FIELDS && typeof value[MAX_ARRAY_FIELDS] !== 'string'
    return eachNumber(kept, visit, `${name}.`) && !isCut
  }
  if (typeof value === 'object') return value === null || eachNumber(value, visit, `${name}.`)
  const number = numberIn(value) ?? booleanIn(value)
  if (number !== undefined) visit(name, Number(number))
  return true
}
