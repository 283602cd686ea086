import type { Span } from '../../persistence/backend.js'
import type { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Store } from '../../persistence/store.js'
import type { Shadow } from './document.js'
import { censusKey, nameKey, recordKey } from './keys.js'

const MAX_FORGOTTEN_AT_ONCE = 1000

/** A thing's shadows, counted before it gets another. */
export interface Census {
  hasRoom: boolean
  /** The highest version of the deleted shadows that have been forgotten. A name with no record starts above it. */
  floor: number
  /** Makes the change fail if the thing has got another shadow since the count. */
  guard(change: Change): void
}

export async function floorOf(store: Store, thing: string): Promise<number> {
  return (await store.getJson<number>(censusKey(thing)))?.value ?? 0
}

/** A thing keeps at most as many deleted shadows on record as it may have shadows. `spared` is about to be written. */
export async function takeCensus(store: Store, thing: string, maxShadows: number, spared: string): Promise<Census> {
  // First, so that its version is no newer than the counts.
  const { value: floor = 0, version = 0 } = (await store.getJson<number>(censusKey(thing))) ?? {}
  const [records, names] = [under(recordKey({ thing, name: '' })), under(nameKey(thing, ''))]
  const [recorded, named, classic] = await Promise.all([
    store.count(records),
    store.count(names),
    store.getJson<Shadow>(recordKey({ thing })),
  ])
  const hasRoom = named + (classic?.value.exists ? 1 : 0) < maxShadows
  const stale = hasRoom && recorded - named >= maxShadows ? await deletedAmong(store, records, names) : []
  return {
    hasRoom,
    floor,
    guard(change) {
      const forgotten = stale.filter(({ key }) => key !== spared)
      for (const { key, recordVersion } of forgotten) change.remove(key, recordVersion)
      change.putJson(censusKey(thing), Math.max(floor, ...forgotten.map((deleted) => deleted.version)), version)
    },
  }
}

async function deletedAmong(
  store: Store,
  records: Span,
  names: Span,
): Promise<{ key: string; recordVersion: number; version: number }[]> {
  const keysIn = async (span: Span): Promise<string[]> =>
    (await store.list({ ...span, keysOnly: true })).map(({ key }) => key)
  const live = new Set((await keysIn(names)).map(lastLevel))
  const keys = (await keysIn(records)).filter((key) => !live.has(lastLevel(key))).slice(0, MAX_FORGOTTEN_AT_ONCE)
  const found = await Promise.all(keys.map((key) => store.getJson<Shadow>(key)))
  return keys.flatMap((key, index) => {
    const stored = found[index]
    return stored && !stored.value.exists ? [{ key, recordVersion: stored.version, version: stored.value.version }] : []
  })
}
