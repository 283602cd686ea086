import { type Device, isObject, type Json, type ReadingInfo } from '../../client/records'

/** A key such as `constructor` is a name like any other. */
export function own<Value>(record: Record<string, Value> | undefined, key: string): Value | undefined {
  return record && Object.hasOwn(record, key) ? record[key] : undefined
}

/** What a device's description says of a field. The entries of an array share its unit. */
export function infoOf(
  { readings, controls }: Device,
  field: string,
): ReadingInfo & { isControl?: boolean; isSwitch?: boolean } {
  const control = own(controls, field)
  if (control) return { ...control, isControl: true, isSwitch: control.type === 'switch' }
  const { unit, category } = own(readings, field.replace(/\.\d+$/, '')) ?? {}
  return own(readings, field) ?? { unit, category }
}

/** The numbers in a state, by their dotted names. */
export function numbersOf(value: Json, name = ''): [string, number][] {
  if (typeof value === 'number') return [[name, value]]
  const entries = isObject(value) || Array.isArray(value) ? Object.entries(value) : []
  return entries.flatMap(([key, each]) => numbersOf(each, name ? `${name}.${key}` : key))
}

export function withUnit(text: string, unit: string | undefined): string {
  return unit ? `${text}\u00a0${unit}` : text
}

export function wordFor(value: Json | undefined, unit?: string): string {
  if (typeof value === 'boolean') return value ? 'on' : 'off'
  if (typeof value === 'number') return withUnit(value.toLocaleString(undefined, { maximumFractionDigits: 6 }), unit)
  return typeof value === 'string' ? value : JSON.stringify(value ?? null)
}
