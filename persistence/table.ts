import { Signal } from '../common/signal.js'
import { Turns } from '../common/turns.js'
import { Change, retryOnConflict } from './change.js'
import { keyPart, under } from './keys.js'
import type { Runtime } from './runtime.js'
import { jsonOf, type Versioned } from './store.js'

/** Small records that are read on every request (devices, users, roles): all in memory, and written through. */
export class Table<Row> {
  /** Fires on every node with the new row and the old, once the change is stored. */
  readonly changed = new Signal<[Row | undefined, Row | undefined]>()
  /** By the last level of the key. */
  readonly #rows = new Map<string, Versioned<Row>>()
  readonly #turns = new Turns()
  readonly #runtime: Runtime
  readonly #prefix: string

  constructor(runtime: Runtime, name: string) {
    this.#runtime = runtime
    this.#prefix = `${name}/`
  }

  start(): Promise<void> {
    const { store, cluster } = this.#runtime
    store.keepFresh(() => this.#load())
    cluster?.on<string>(this.#prefix, (name) => this.#turns.take(name, () => this.#reread(name)))
    return this.#load()
  }

  get(id: string): Row | undefined {
    return this.#rows.get(keyPart(id))?.value
  }

  all(): Row[] {
    return Array.from(this.#rows.values(), (row) => row.value)
  }

  /**
   * Replaces a row with what `revise` returns, or removes it for `undefined`. What `revise` adds to the change is
   * stored with it. It runs again if the row changed meanwhile. When this resolves, every node goes by the new row.
   */
  async update<Next extends Row | undefined>(
    id: string,
    revise: (row: Row | undefined, change: Change) => Next,
  ): Promise<Next> {
    const { store, cluster } = this.#runtime
    const name = keyPart(id)
    const attempt = async (isRetry: boolean): Promise<Next> => {
      if (isRetry) await this.#reread(name)
      const { value: row, version = 0 } = this.#rows.get(name) ?? {}
      const change = new Change()
      const value = revise(row, change)
      change.effects.unshift(this.#write(change, name, value, version))
      await store.commit(change)
      return value
    }
    const next = await this.#turns.take(name, () => retryOnConflict(attempt))
    await cluster?.agree()
    return next
  }

  /** Adds a row as part of a larger change, which fails if there is one of that id. */
  stageNew(change: Change, id: string, row: Row): void {
    change.afterCommit(this.#write(change, keyPart(id), row, 0))
  }

  /** Adds or replaces a row as part of a larger change, which fails if the row is no longer as it is now. */
  stage(change: Change, id: string, row: Row): void {
    const name = keyPart(id)
    change.afterCommit(this.#write(change, name, row, this.#rows.get(name)?.version ?? 0))
  }

  /** Returns what must follow the commit. */
  #write(change: Change, name: string, value: Row | undefined, version: number): () => void {
    if (value === undefined) change.remove(this.#prefix + name, version)
    else change.putJson(this.#prefix + name, value, version)
    this.#runtime.cluster?.tellWith(change, this.#prefix, name)
    return () => this.#remember(name, value === undefined ? undefined : { value, version: version + 1 })
  }

  async #load(): Promise<void> {
    const known = new Map(this.#rows)
    for (const entry of await this.#runtime.store.list(under(this.#prefix))) {
      const name = entry.key.slice(this.#prefix.length)
      // A row that changed while the list was being read is already newer than the list.
      if (this.#rows.get(name) === known.get(name))
        this.#remember(name, { value: jsonOf<Row>(entry), version: entry.version })
      known.delete(name)
    }
    for (const [name, row] of known) if (this.#rows.get(name) === row) this.#remember(name, undefined)
  }

  async #reread(name: string): Promise<void> {
    this.#remember(name, await this.#runtime.store.getJson<Row>(this.#prefix + name))
  }

  #remember(name: string, row: Versioned<Row> | undefined): void {
    const old = this.#rows.get(name)
    if (old?.version === row?.version && JSON.stringify(old) === JSON.stringify(row)) return
    if (row) this.#rows.set(name, row)
    else this.#rows.delete(name)
    this.changed.emit(row?.value, old?.value)
  }
}
