import type { FieldGuard } from './guard.js'

const OPPOSITES = { '==': '!=', '!=': '==', '>': '<=', '<=': '>', '<': '>=', '>=': '<' } as const

/** True where the guard is false. A missing value makes neither true. */
export function oppositeOf(guard: FieldGuard): FieldGuard {
  return { ...guard, operator: OPPOSITES[guard.operator] }
}
