const COUNTERS = 16_384
const DEEPEST_LEVEL = 6
const SLASH = 47

/**
 * Tells whether a remembered route may be out of date, without forgetting all of them at each subscription. A change
 * counts against the levels before its filter's first wildcard, and a topic watches the counts of its own beginnings.
 */
export class RouteStamps {
  /** Rises with every change, so that most checks need go no further. */
  generation = 0
  readonly #counts = new Float64Array(COUNTERS)

  /** For a filter with a wildcard. */
  noteChange(filter: string): void {
    const fixed = filter.slice(0, Math.max(filter.search(/[+#]/) - 1, 0))
    const counter = fixed === '' ? 0 : (countersOf(fixed).at(-1) as number)
    this.#counts[counter] = (this.#counts[counter] as number) + 1
    this.generation++
  }

  /** The same for as long as no filter that could match the topic has changed. */
  stampOf(topic: string): number {
    let stamp = 0
    for (const counter of countersOf(topic)) stamp += this.#counts[counter] as number
    return stamp
  }
}

/** One for the root, and one for each run of levels from the start. */
function countersOf(topic: string): number[] {
  const counters = [0]
  let hash = 0
  for (let index = 0; index <= topic.length && counters.length <= DEEPEST_LEVEL; index++) {
    const code = index < topic.length ? topic.charCodeAt(index) : SLASH
    hash = Math.imul(hash ^ code, 0x01000193)
    if (code === SLASH) counters.push((hash >>> 8) % COUNTERS)
  }
  return counters
}
