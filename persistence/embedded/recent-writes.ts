import type { Sliced } from '../../common/slices.js'
import { type Span, WRITES_A_STEP } from '../backend.js'
import type { Update, Updates } from './updates.js'

/** Up to this many new keys are put in their places one by one; more are sorted in. */
const FEW_KEYS = 32

/** The keys that have one first level. They are sorted only when a range of them is read, which for most is never. */
interface Family {
  name: string
  updates: Update[]
  /** The keys of the first so many updates. */
  sorted: string[]
}

/** The writes of one stretch of the journal. */
class Generation {
  readonly byKey = new Map<string, Update>()
  /** By the length of the name and its first letter, which are had without making a string. */
  readonly #families = new Map<number, Family[]>()

  set(update: Update): void {
    const { key, value, version } = update
    const known = this.byKey.get(key)
    if (known) {
      known.value = value
      known.version = version
      return
    }
    this.byKey.set(key, update)
    this.#familyOf(key).updates.push(update)
  }

  families(): Family[] {
    return [...this.#families.values()].flat()
  }

  keysIn({ from, to }: Span): string[] {
    const within = (family: Family): string[] => {
      const keys = sortedKeys(family)
      return keys.slice(firstFrom(keys, from), firstFrom(keys, to))
    }
    const name = from.slice(0, from.indexOf('/') + 1)
    if (name === '' || !to.startsWith(name)) return this.families().flatMap(within).sort()
    return within(this.#familyOf(name))
  }

  #familyOf(key: string): Family {
    const length = key.indexOf('/') + 1
    const mark = length * 128 + key.charCodeAt(0)
    const alike = this.#families.get(mark) ?? []
    for (const family of alike) if (key.startsWith(family.name)) return family
    const family = { name: key.slice(0, length), updates: [], sorted: [] }
    this.#families.set(mark, [...alike, family])
    return family
  }
}

/** What is in the journal and not yet in the database. */
export class RecentWrites {
  /** Newest first. The first takes the writes. */
  #generations = [new Generation()]

  get isEmpty(): boolean {
    return this.#generations.every(({ byKey }) => byKey.size === 0)
  }

  get(key: string): Update | undefined {
    let update: Update | undefined
    for (const { byKey } of this.#generations) update ??= byKey.get(key)
    return update
  }

  add(updates: Updates): void {
    const current = this.#generations[0] as Generation
    for (const update of updates.values()) current.set(update)
  }

  /** A batch that takes long to add gets a generation of its own, so that readers see none of it until they see all. */
  *addLarge(updates: Updates): Sliced<void> {
    const generation = new Generation()
    for (const update of updates.values()) {
      generation.set(update)
      if (generation.byKey.size % WRITES_A_STEP === 0) yield
    }
    this.#generations.unshift(generation)
  }

  /**
   * All so far, for a checkpoint: oldest generation first, and family by family, as neighbours in the database are.
   * Keys that have come and gone are left out. All stay readable until `forget` is called.
   */
  seal(): { updates: Update[]; forget: () => void } {
    const sealed = this.#generations.filter(({ byKey }) => byKey.size > 0)
    this.#generations = [new Generation(), ...sealed]
    const families = sealed.reverse().flatMap((generation) => generation.families())
    const all = ([] as Update[]).concat(...families.map(({ updates }) => updates))
    return {
      updates: all.filter(({ isNew, value }) => !isNew || value !== undefined),
      forget: () => {
        this.#generations = this.#generations.filter((generation) => !sealed.includes(generation))
      },
    }
  }

  /** In order, removed ones too. */
  keysIn(span: Span): string[] {
    const lists = this.#generations.map((each) => each.keysIn(span)).filter((keys) => keys.length > 0)
    return lists.length > 1 ? [...new Set(lists.flat())].sort() : (lists[0] ?? [])
  }
}

function sortedKeys(family: Family): string[] {
  const { sorted, updates } = family
  const added = updates.slice(sorted.length).map(({ key }) => key)
  if (added.length > FEW_KEYS) family.sorted = sorted.concat(added).sort()
  else for (const key of added) sorted.splice(firstFrom(sorted, key), 0, key)
  return family.sorted
}

function firstFrom(keys: string[], key: string): number {
  let [low, high] = [0, keys.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if ((keys[middle] as string) < key) low = middle + 1
    else high = middle
  }
  return low
}
