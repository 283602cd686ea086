import type { Sliced } from '../../common/slices.js'
import { WRITES_A_STEP } from '../backend.js'
import type { Write } from '../change.js'

/** What a batch leaves under a key. With no value, it is removed. */
export interface Outcome {
  key: string
  value: Buffer | string | undefined
  version: number
  /** Whether the key was surely absent before. */
  isNew: boolean
}

export type Outcomes = Map<string, Outcome>

/** What is stored before a batch. */
export interface Stored {
  hasVersion(key: string, version: number): boolean
  counter(key: string): number
}

export function removal(key: string): Outcome {
  return { key, value: undefined, version: 0, isNew: false }
}

/** One process has the folder and one batch is under way, so what is checked here still holds when it is stored. */
export function* resolveCommits(
  commits: readonly (readonly Write[])[],
  stored: Stored,
): Sliced<{ outcomes: Outcomes; conflicts: number[] }> {
  const outcomes: Outcomes = new Map()
  const conflicts: number[] = []

  function passes({ key, expect }: Write): boolean {
    if (expect === undefined) return true
    const pending = outcomes.get(key)
    return pending ? pending.version === expect : stored.hasVersion(key, expect)
  }

  function outcomeOf({ key, value, expect, add, isNew }: Write): Outcome {
    if (add === undefined)
      return value === undefined ? removal(key) : { key, value, version: (expect ?? 0) + 1, isNew: isNew === true }
    const pending = outcomes.get(key)
    const sum = add + (pending ? Number(pending.value ?? 0) : stored.counter(key))
    return sum === 0 ? removal(key) : { key, value: String(sum), version: 1, isNew: false }
  }

  let done = 0
  for (const [index, writes] of commits.entries()) {
    let isPassing = true
    for (let at = 0; at < writes.length && isPassing; at++) {
      isPassing = passes(writes[at] as Write)
      if (++done % WRITES_A_STEP === 0) yield
    }
    if (!isPassing) conflicts.push(index)
    for (let at = 0; at < writes.length && isPassing; at++) {
      const write = writes[at] as Write
      outcomes.set(write.key, outcomeOf(write))
      if (++done % WRITES_A_STEP === 0) yield
    }
  }
  return { outcomes, conflicts }
}
