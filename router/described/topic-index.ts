import type { BrokerPort, Interceptor } from '../../broker/port.js'
import { TopicTree } from '../../common/topic-tree.js'

/** Which devices use which filters. All share one interceptor, so a message costs the same however many there are. */
export class TopicIndex {
  readonly #broker: BrokerPort
  readonly #interceptor: Interceptor
  readonly #tree = new TopicTree<string, Set<string>>()
  readonly #byFilter = new Map<string, { ids: Set<string>; release(): void }>()

  constructor(broker: BrokerPort, interceptor: Interceptor) {
    this.#broker = broker
    this.#interceptor = interceptor
  }

  move(id: string, before: string[], after: string[]): void {
    for (const filter of after) this.#usersOf(filter).add(id)
    const kept = new Set(after)
    for (const filter of before) {
      const entry = this.#byFilter.get(filter)
      if (kept.has(filter) || !entry?.ids.delete(id) || entry.ids.size > 0) continue
      entry.release()
      this.#byFilter.delete(filter)
      this.#tree.delete(filter, filter)
    }
  }

  idsFor(topic: string): ReadonlySet<string> {
    const sets: Set<string>[] = []
    this.#tree.match(topic, (ids) => sets.push(ids))
    return sets.length === 1 ? (sets[0] as Set<string>) : new Set(sets.flatMap((ids) => [...ids]))
  }

  #usersOf(filter: string): Set<string> {
    let entry = this.#byFilter.get(filter)
    if (!entry) {
      entry = { ids: new Set(), release: this.#broker.intercept(filter, this.#interceptor) }
      this.#byFilter.set(filter, entry)
      this.#tree.set(filter, filter, entry.ids)
    }
    return entry.ids
  }
}
