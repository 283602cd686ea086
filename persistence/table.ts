import { Signal } from '../common/signal.js'
import { Turns } from '../common/turns.js'
import { Change, retryOnConflict } from './change.js'
import { keyPart, under } from './keys.js'
import type { Runtime } from './runtime.js'
import { jsonOf, type Store, type Versioned } from './store.js'

/** Small records that are read on every request (devices, users, roles): all in memory, and written through. */
export class Table<Row> {
  /** Fires with the new row and the old, once the change is stored. */
  readonly changed = new Signal<[Row | undefined, Row | undefined]>()
  readonly #rows = new Map<string, Versioned<Row>>()
  readonly #turns = new Turns()
  readonly #store: Store
  readonly #prefix: string

  constructor({ store }: Runtime, name: string) {
    this.#store = store
    this.#prefix = `${name}/`
    store.keepFresh(() => this.start())
  }

  async start(): Promise<void> {
    const known = new Map(this.#rows)
    for (const entry of await this.#store.list(under(this.#prefix))) {
      // A row that changed while the list was being read is already newer than the list.
      if (this.#rows.get(entry.key) === known.get(entry.key)) {
        this.#remember(entry.key, { value: jsonOf<Row>(entry), version: entry.version })
      }
      known.delete(entry.key)
    }
    for (const [key, row] of known) if (this.#rows.get(key) === row) this.#remember(key, undefined)
  }

  get(id: string): Row | undefined {
    return this.#rows.get(this.#keyOf(id))?.value
  }

  all(): Row[] {
    return Array.from(this.#rows.values(), (row) => row.value)
  }

  /**
   * Replaces a row with what `revise` returns, or removes it for `undefined`. What `revise` adds to the change is
   * stored with it. It runs again if the row changed meanwhile.
   */
  update<Next extends Row | undefined>(
    id: string,
    revise: (row: Row | undefined, change: Change) => Next,
  ): Promise<Next> {
    const key = this.#keyOf(id)
    return this.#turns.take(key, () =>
      retryOnConflict(async (isRetry) => {
        if (isRetry) this.#remember(key, await this.#store.getJson<Row>(key))
        const { value: row, version = 0 } = this.#rows.get(key) ?? {}
        const change = new Change()
        const value = revise(row, change)
        if (value === undefined) change.remove(key, version)
        else change.putJson(key, value, version)
        change.effects.unshift(() =>
          this.#remember(key, value === undefined ? undefined : { value, version: version + 1 }),
        )
        await this.#store.commit(change)
        return value
      }),
    )
  }

  #keyOf(id: string): string {
    return this.#prefix + keyPart(id)
  }

  #remember(key: string, row: Versioned<Row> | undefined): void {
    const old = this.#rows.get(key)
    if (old?.version === row?.version && JSON.stringify(old) === JSON.stringify(row)) return
    if (row) this.#rows.set(key, row)
    else this.#rows.delete(key)
    this.changed.emit(row?.value, old?.value)
  }
}
