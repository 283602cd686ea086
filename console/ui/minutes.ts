import type { Json } from '../client/records'
import type { Values } from './values'

/** Minutes are typed, and seconds are stored. */
export function readSeconds(values: Values, name: string): number | undefined {
  const minutes = values.number(name)
  return minutes === undefined ? undefined : Math.round(minutes * 60_000) / 1000
}

export function inMinutes(seconds: Json | undefined): number | undefined {
  return typeof seconds === 'number' ? Number((seconds / 60).toFixed(6)) : undefined
}
