const OPPOSITES = { '==': '!=', '!=': '==', '>': '<=', '<=': '>', '<': '>=', '>=': '<' } as const

/** True where the condition is false. A missing value makes neither true. */
export function oppositeOf<Condition extends { operator: keyof typeof OPPOSITES }>(condition: Condition): Condition {
  return { ...condition, operator: OPPOSITES[condition.operator] }
}
