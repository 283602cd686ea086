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

/** In order. A key may be in it more than once. The last one has the store's position, but for a batch of format 2. */
export type Updates = Update[]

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

export function positionOf(updates: Updates): number | undefined {
  const last = updates.at(-1)
  return last?.key === POSITION_KEY ? last.version : undefined
}

/** One process has the folder and one batch is under way, so what is checked here still holds when it is stored. */
export function* resolveCommits(
  commits: readonly (readonly Write[])[],
  stored: Stored,
): Sliced<Receipt & { updates: Updates }> {
  const updates: Updates = []
  /** For the checks and counters of later writes. None of those can name a key that is new in this batch. */
  const pending = commits.some((writes) => writes.some(dependsOnStored)) ? new Map<string, Update>() : undefined
  const conflicts: number[] = []
  const position = Math.max(stored.counter(POSITION_KEY) + 1, FIRST_POSITION)

  function passes({ key, expect }: Write): boolean {
    if (expect === undefined) return true
    const earlier = pending?.get(key)
    const version = expect === ANY_VERSION ? 0 : expect
    const hasIt = earlier ? earlier.version === version : stored.hasVersion(key, version)
    return expect === ANY_VERSION ? !hasIt : hasIt
  }

  function apply({ key, value, add, isNew }: Write, version: number): void {
    const earlier = add === undefined ? undefined : pending?.get(key)
    const update = earlier ?? { key, value, version, isNew: isNew === true }
    if (add !== undefined) {
      const sum = add + (earlier ? Number(earlier.value ?? 0) : stored.counter(key))
      update.value = sum === 0 ? undefined : String(sum)
    }
    update.version = update.value === undefined ? 0 : version
    if (earlier) return
    updates.push(update)
    if (!isNew) pending?.set(key, update)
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
      apply(writes[at] as Write, position + index)
      if (++done % WRITES_A_STEP === 0) yield
    }
  }
  if (updates.length > 0) updates.push(positionUpdate(position + commits.length - 1))
  return { updates, position, conflicts }
}

function dependsOnStored({ expect, add }: Write): boolean {
  return expect !== undefined || add !== undefined
}
