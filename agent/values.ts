import type { Json } from '../common/json.js'
import { quote } from '../common/text.js'

/** Something was asked that cannot be done. The message is for whoever asked. */
export class Unfit extends Error {}

export function unfit(name: string, expected: string, value: Json | undefined): never {
  if (value === undefined || value === null) throw new Unfit(`${name} is missing; it must be ${expected}`)
  throw new Unfit(`${name} must be ${expected}, not ${quote(value)}`)
}

/** A scalar as trimmed text; anything else as the empty text. */
export function textOf(value: Json | undefined): string {
  return value === undefined || typeof value === 'object' ? '' : String(value).trim()
}

/** Makes `activeLow`, `active-low` and `ACTIVE_LOW` the same. */
export function folded(name: string): string {
  return name.toLowerCase().replace(/[\s_-]/g, '')
}

export function readBoolean(value: Json | undefined, name: string): boolean {
  if (/^(true|1|on|yes)$/i.test(textOf(value))) return true
  if (/^(false|0|off|no)$/i.test(textOf(value))) return false
  return unfit(name, 'true or false (or on, off, 1, 0)', value)
}

/** NaN unless it is a plain decimal: `Number` would take "" for 0 and "0x10" for 16. */
export function decimalOf(text: string): number {
  return /^\+?(\d+\.?\d*|\.\d+)$/.test(text) ? Number(text) : Number.NaN
}

export function readWhole(value: Json | undefined, name: string, least: number, most: number): number {
  const number = decimalOf(textOf(value))
  if (Number.isInteger(number) && number >= least && number <= most) return number
  return unfit(name, `a whole number from ${least} to ${most}`, value)
}

export function readMilliseconds(value: Json | undefined, name: string, least: number, most: number): number {
  const [, digits = '', unit] = /^(.*?) ?(ms|s)?$/.exec(textOf(value).toLowerCase()) ?? []
  const ms = decimalOf(digits) * (unit === 's' ? 1000 : 1)
  return ms >= least && ms <= most ? ms : unfit(name, `from ${least} to ${most} milliseconds`, value)
}

/** `choices` gives each choice's other spellings. */
export function readChoice<Choice extends string>(
  value: Json | undefined,
  name: string,
  choices: Record<Choice, string[]>,
): Choice {
  const names = Object.keys(choices) as Choice[]
  const written = folded(textOf(value))
  const found = names.find((choice) => [choice, ...choices[choice]].map(folded).includes(written))
  return found ?? unfit(name, `one of ${names.join(', ')}`, value)
}
