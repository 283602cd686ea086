import type { Sliced } from '../../common/slices.js'
import { FIRST_POSITION, POSITION_KEY, type Receipt, WRITES_A_STEP } from '../backend.js'
import { ANY_VERSION, type Write } from '../change.js'

/** What a batch leaves under a key. With no value, it is removed. */
export interface Update {
  key: string
  value: Buffer | string | undefined
  version: number
  /** Whether the key was surely absent before. */
  isNew: boolean
}

export type Updates = Map<string, Update>

/** What is stored before a batch. */
export interface Stored {
  hasVersion(key: string, version: number): boolean
  counter(key: string): number
}

export function removal(key: string): Update {
  return { key, value: undefined, version: 0, isNew: false }
}

export function positionUpdate(position: number): Update {
  return { key: POSITION_KEY, value: `${position}`, version: position, isNew: false }
}

/** One process has the folder and one batch is under way, so what is checked here still holds when it is stored. */
export function* resolveCommits(
  commits: readonly (readonly Write[])[],
  stored: Stored,
): Sliced<Receipt & { updates: Updates }> {
  const updates: Updates = new Map()
  const conflicts: number[] = []
  const position = Math.max(stored.counter(POSITION_KEY) + 1, FIRST_POSITION)

  function passes({ key, expect }: Write): boolean {
    if (expect === undefined) return true
    const pending = updates.get(key)
    const has = (version: number): boolean => (pending ? pending.version === version : stored.hasVersion(key, version))
    return expect === ANY_VERSION ? !has(0) : has(expect)
  }

  function outcomeOf({ key, value, add, isNew }: Write, version: number): Update {
    if (add === undefined) return value === undefined ? removal(key) : { key, value, version, isNew: isNew === true }
    const pending = updates.get(key)
    const sum = add + (pending ? Number(pending.value ?? 0) : stored.counter(key))
    return sum === 0 ? removal(key) : { key, value: String(sum), version, isNew: false }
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
      updates.set(write.key, outcomeOf(write, position + index))
      if (++done % WRITES_A_STEP === 0) yield
    }
  }
  if (updates.size > 0) updates.set(POSITION_KEY, positionUpdate(position + commits.length - 1))
  return { updates, position, conflicts }
}
