import { KeyedMutex } from '../common/keyed-mutex.js'
import { Signal } from '../common/signal.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import { keyPart } from '../persistence/keys.js'
import { Rehearsal } from './rehearsal.js'
import { View } from './view.js'

/** Small records that are read on every request (devices, users, roles): all in memory, and written through. */
export class Table<Row> extends View<Row> {
  /** Fires on every node with the new row and the old, once the change is stored. */
  readonly changed = new Signal<[Row | undefined, Row | undefined]>()
  readonly #mutex = new KeyedMutex()

  override get(id: string): Row | undefined {
    const name = keyPart(id)
    const staged = Rehearsal.current?.rowsOf<Row>(this)
    return staged?.has(name) ? staged.get(name) : super.get(name)
  }

  override all(): Row[] {
    const staged = Rehearsal.current?.rowsOf<Row>(this)
    if (!staged?.size) return super.all()
    const rows: Row[] = []
    for (const [id, { value }] of this.records) if (!staged.has(id)) rows.push(value)
    for (const row of staged.values()) if (row !== undefined) rows.push(row)
    return rows
  }

  /**
   * Replaces a row with what `revise` returns, or removes it for `undefined`. What `revise` adds to the change is
   * stored with it. It runs again if the row changed meanwhile. When this resolves, every node goes by the new row.
   */
  async update<Next extends Row | undefined>(
    id: string,
    revise: (row: Row | undefined, change: Change) => Next,
  ): Promise<Next> {
    const { store, nodes } = this.runtime
    const name = keyPart(id)
    const attempt = async (): Promise<Next> => {
      const { value, version = 0 } = this.records.get(name) ?? {}
      const change = new Change()
      const row = revise(value, change)
      this.#stage(change, name, row, version)
      // Ahead of the other effects, which must find the new row.
      change.effects.unshift(change.effects.pop() as () => void)
      await store.commit(change)
      return row
    }
    const row = await this.#mutex.run(name, () => retryOnConflict(attempt))
    await nodes.appliedEverywhere()
    return row
  }

  /** Adds a row as part of a larger change, which fails if there is one of that id. */
  stageNew(change: Change, id: string, row: Row): void {
    this.#stage(change, keyPart(id), row, 0)
  }

  /** Adds, replaces or removes a row as part of a larger change, which fails if the row is no longer as it is now. */
  stage(change: Change, id: string, row: Row | undefined): void {
    this.#stage(change, keyPart(id), row, this.records.get(keyPart(id))?.version ?? 0)
  }

  protected override onChange(_id: string, row: Row | undefined, old: Row | undefined): void {
    this.changed.emit(row, old)
  }

  #stage(change: Change, id: string, row: Row | undefined, version: number): void {
    Rehearsal.current?.rowsOf<Row>(this).set(id, row)
    this.write(change, id, row, version)
    change.afterCommit(() => this.onUpdate({ id, row }, { from: undefined, position: change.position }))
  }
}
