import { own } from './json.js'

/**
 * Marks a field that an export must not show. It leaves out a `credential`, and puts a variable in the place of a `value`,
 * or of a URL that has a `path` or a `query`.
 */
export type Secrecy = 'credential' | 'value' | 'path' | 'query'

/** The parts of a schema that say what a value is meant to be. */
export interface Shape {
  type?: string | string[]
  enum?: unknown[]
  items?: Shape
  properties?: Record<string, Shape>
  additionalProperties?: Shape | boolean
  'x-secret'?: Secrecy
}

export function shapeOf(shape: Shape | undefined, field: string): Shape | undefined {
  const found = own(shape?.properties ?? {}, field) ?? shape?.additionalProperties
  return typeof found === 'object' ? found : undefined
}
