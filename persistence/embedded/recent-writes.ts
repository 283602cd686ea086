import type { Sliced } from '../../common/slices.js'
import { type Span, WRITES_A_STEP } from '../backend.js'
import type { Update, Updates } from './updates.js'

/** Up to this many new keys are put in their places one by one; more are sorted in. */
const FEW_KEYS = 32

/**
 * The keys that have one first level. Most families are indexes, which are written often and seldom read. So new keys
 * are only listed: they are hashed when one of the family is looked up, and sorted when a range is read.
 */
class Family {
  readonly name: string
  /** One for each key. */
  readonly updates: Update[] = []
  /** These two have the keys of the first so many updates. */
  readonly #byKey = new Map<string, Update>()
  #sorted: string[] = []
  #hashed = 0

  constructor(name: string) {
    this.name = name
  }

  get(key: string): Update | undefined {
    for (; this.#hashed < this.updates.length; this.#hashed++) {
      const update = this.updates[this.#hashed] as Update
      this.#byKey.set(update.key, update)
    }
    return this.#byKey.get(key)
  }

  set(update: Update): void {
    const known = update.isNew ? undefined : this.get(update.key)
    if (!known) {
      this.updates.push(update)
      return
    }
    known.value = update.value
    known.version = update.version
  }

  keysIn({ from, to }: Span): string[] {
    const added = this.updates.slice(this.#sorted.length).map(({ key }) => key)
    if (added.length > FEW_KEYS) this.#sorted = union(this.#sorted, added.sort())
    else for (const key of added) this.#sorted.splice(firstFrom(this.#sorted, key), 0, key)
    return this.#sorted.slice(firstFrom(this.#sorted, from), firstFrom(this.#sorted, to))
  }
}

/** The writes of one stretch of the journal. */
class Generation {
  /** By the length of the name and its first letter, which are had without making a string. */
  readonly #families = new Map<number, Family[]>()

  get isEmpty(): boolean {
    return this.#families.size === 0
  }

  get(key: string): Update | undefined {
    return this.#familyOf(key)?.get(key)
  }

  set(update: Update): void {
    const family = this.#familyOf(update.key) ?? this.#addFamily(update.key)
    family.set(update)
  }

  families(): Family[] {
    return [...this.#families.values()].flat()
  }

  keysIn(span: Span): string[] {
    const name = nameOf(span.from)
    if (name !== '' && span.to.startsWith(name)) return this.#familyOf(name)?.keysIn(span) ?? []
    const lists = this.families().map((family) => family.keysIn(span))
    return lists.flat().sort()
  }

  #familyOf(key: string): Family | undefined {
    for (const family of this.#families.get(markOf(key)) ?? []) if (key.startsWith(family.name)) return family
    return undefined
  }

  #addFamily(key: string): Family {
    const family = new Family(nameOf(key))
    this.#families.set(markOf(key), [...(this.#families.get(markOf(key)) ?? []), family])
    return family
  }
}

/** What is in the journal and not yet in the database. */
export class RecentWrites {
  /** Newest first. The first takes the writes. */
  #generations = [new Generation()]

  get isEmpty(): boolean {
    return this.#generations.every(({ isEmpty }) => isEmpty)
  }

  get(key: string): Update | undefined {
    let update: Update | undefined
    for (const generation of this.#generations) update ??= generation.get(key)
    return update
  }

  add(updates: Updates): void {
    const current = this.#generations[0] as Generation
    for (const update of updates) current.set(update)
  }

  /** A batch that takes long to add gets a generation of its own, so that readers see none of it until they see all. */
  *addLarge(updates: Updates): Sliced<void> {
    const generation = new Generation()
    for (const [index, update] of updates.entries()) {
      generation.set(update)
      if (index % WRITES_A_STEP === 0) yield
    }
    this.#generations.unshift(generation)
  }

  /**
   * All so far, for a checkpoint: oldest generation first, and family by family, as neighbours in the database are.
   * Keys that have come and gone are left out. All stay readable until `forget` is called.
   */
  seal(): { updates: Update[]; forget: () => void } {
    const sealed = this.#generations.filter(({ isEmpty }) => !isEmpty)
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
    return this.#generations.map((each) => each.keysIn(span)).reduce(union)
  }
}

function nameOf(key: string): string {
  return key.slice(0, key.indexOf('/') + 1)
}

function markOf(key: string): number {
  return (key.indexOf('/') + 1) * 128 + key.charCodeAt(0)
}

/** Of two sorted lists, and sorted itself. */
function union(first: string[], second: string[]): string[] {
  if (first.length === 0 || second.length === 0) return first.length > 0 ? first : second
  const all: string[] = []
  let next = 0
  for (const key of first) {
    while (next < second.length && (second[next] as string) < key) all.push(second[next++] as string)
    if (second[next] === key) next++
    all.push(key)
  }
  return all.concat(second.slice(next))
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
