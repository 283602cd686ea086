import type { Write } from '../change.js'

/** What a batch leaves under a key. With no value, it is removed. */
export interface Outcome {
  value: Buffer | string | undefined
  version: number
}

export type Outcomes = Map<string, Outcome>

/** What is stored before a batch. */
export interface Stored {
  hasVersion(key: string, version: number): boolean
  counter(key: string): number
}

export const REMOVED: Outcome = { value: undefined, version: 0 }

/** One process has the folder and one batch is under way, so what is checked here still holds when it is stored. */
export function resolveCommits(
  commits: readonly (readonly Write[])[],
  stored: Stored,
): { outcomes: Outcomes; conflicts: number[] } {
  const outcomes: Outcomes = new Map()
  const conflicts: number[] = []

  function passes({ key, expect }: Write): boolean {
    if (expect === undefined) return true
    const pending = outcomes.get(key)
    return pending ? pending.version === expect : stored.hasVersion(key, expect)
  }

  function outcomeOf({ key, value, expect, add }: Write): Outcome {
    if (add === undefined) return value === undefined ? REMOVED : { value, version: (expect ?? 0) + 1 }
    const pending = outcomes.get(key)
    const sum = add + (pending ? Number(pending.value ?? 0) : stored.counter(key))
    return sum === 0 ? REMOVED : { value: String(sum), version: 1 }
  }

  commits.forEach((writes, index) => {
    if (writes.every(passes)) for (const write of writes) outcomes.set(write.key, outcomeOf(write))
    else conflicts.push(index)
  })
  return { outcomes, conflicts }
}
