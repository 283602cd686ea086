import type { Span } from '../backend.js'
import type { Outcome, Outcomes } from './outcomes.js'

/** Up to this many new keys are put in their places one by one; more are sorted in. */
const FEW_KEYS = 32

/** The keys that have one first level. They are sorted only when a range of them is read, which for most is never. */
interface Family {
  sorted: string[]
  added: string[]
}

/** What is in the journal and not yet in the database. */
export class RecentWrites {
  #outcomes: Outcomes = new Map()
  #families = new Map<string, Family>()

  get size(): number {
    return this.#outcomes.size
  }

  get(key: string): Outcome | undefined {
    return this.#outcomes.get(key)
  }

  add(outcomes: Iterable<[string, Outcome]>): void {
    for (const [key, outcome] of outcomes) {
      const { size } = this.#outcomes
      if (this.#outcomes.set(key, outcome).size === size) continue
      const name = familyOf(key)
      if (!this.#families.get(name)?.added.push(key)) this.#families.set(name, { sorted: [], added: [key] })
    }
  }

  /** Family by family, so that neighbours in the list are mostly neighbours in the database. */
  all(): [string, Outcome][] {
    const keys = [...this.#families.values()].flatMap(({ sorted, added }) => sorted.concat(added))
    return keys.map((key) => [key, this.#outcomes.get(key) as Outcome])
  }

  /** Keeps what has been written again since. */
  forget(stored: [string, Outcome][]): void {
    const outcomes = this.#outcomes
    for (const [key, outcome] of stored) if (outcomes.get(key) === outcome) outcomes.delete(key)
    this.#outcomes = new Map()
    this.#families = new Map()
    this.add(outcomes)
  }

  /** In order, removed ones too. */
  keysIn({ from, to }: Span): string[] {
    const within = (family: Family | undefined): string[] => {
      const keys = family ? sortedKeys(family) : []
      return keys.slice(firstFrom(keys, from), firstFrom(keys, to))
    }
    const name = familyOf(from)
    if (name !== '' && to.startsWith(name)) return within(this.#families.get(name))
    return [...this.#families.values()].flatMap(within).sort()
  }
}

function familyOf(key: string): string {
  return key.slice(0, key.indexOf('/') + 1)
}

function sortedKeys(family: Family): string[] {
  const { sorted, added } = family
  if (added.length > FEW_KEYS) family.sorted = sorted.concat(added).sort()
  else for (const key of added) sorted.splice(firstFrom(sorted, key), 0, key)
  added.length = 0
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
