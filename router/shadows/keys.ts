import { keyPart } from '../../persistence/keys.js'
import type { ShadowId } from './topics.js'

export function recordKey({ thing, name }: ShadowId): string {
  return name === undefined ? `shadows/${keyPart(thing)}` : `shadows/${keyPart(thing)}/${keyPart(name)}`
}

export function nameKey(thing: string, name: string): string {
  return `shadow-names/${keyPart(thing)}/${keyPart(name)}`
}

export function censusKey(thing: string): string {
  return `shadow-census/${keyPart(thing)}`
}
