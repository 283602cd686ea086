import type { SmallMap } from '../common/small-map.js'
import type { Versioned } from '../persistence/store.js'
import type { Runtime } from './runtime.js'

export type Page<Row> = [id: string, record: Versioned<Row>][]

type Records<Row> = Map<string, Versioned<Row>> | SmallMap<string, Versioned<Row>>

const NO_LOADINGS: never[] = []

/** Memory's copy of some records. The feed keeps it, since each node applies all changes in the order of their commits. */
export abstract class Cache<Row> {
  protected readonly runtime: Runtime
  protected readonly records: Records<Row>
  /** For each loading that is under way, the ids that have changed since its start. */
  #loadings: Set<string>[] = NO_LOADINGS

  constructor(runtime: Runtime, records: Records<Row> = new Map()) {
    this.runtime = runtime
    this.records = records
  }

  get(id: string): Row | undefined {
    return this.records.get(id)?.value
  }

  ids(): string[] {
    return [...this.records.keys()]
  }

  all(): Row[] {
    return Array.from(this.records.values(), ({ value }) => value)
  }

  /** Makes it what the store has. */
  async load(): Promise<void> {
    const { store, nodes } = this.runtime
    const changed = new Set<string>()
    const unread = new Set(this.records.keys())
    const take = async (page: [string, Versioned<Row> | undefined][]): Promise<void> => {
      // A reading can be ahead of the feed. Once that has caught up, a record that it has not changed is as it was read.
      await store.settled()
      await nodes.appliedHere()
      for (const [id, record] of page) if (!changed.has(id) && !this.#isKnown(id, record)) this.apply(id, record)
    }
    this.#loadings = [...this.#loadings, changed]
    try {
      for await (const page of this.read()) {
        for (const [id] of page) unread.delete(id)
        await take(page)
      }
      if (unread.size > 0) await take(Array.from(unread, (id) => [id, undefined]))
    } finally {
      this.#loadings = this.#loadings.filter((each) => each !== changed)
    }
  }

  protected abstract read(): AsyncIterable<Page<Row>>

  protected onChange(_id: string, _row: Row | undefined, _old: Row | undefined): void {}

  protected apply(id: string, record: Versioned<Row> | undefined): void {
    const old = this.records.get(id)?.value
    for (const changed of this.#loadings) changed.add(id)
    if (record) this.records.set(id, record)
    else this.records.delete(id)
    if (record || old !== undefined) this.onChange(id, record?.value, old)
  }

  /** By its content, since a Redis that has lost writes gives their positions out again. */
  #isKnown(id: string, record: Versioned<Row> | undefined): boolean {
    const known = this.records.get(id)
    if (!known || !record || JSON.stringify(known.value) !== JSON.stringify(record.value)) return known === record
    known.version = record.version
    return true
  }
}
