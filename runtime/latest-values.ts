import { Signal } from '../common/signal.js'
import { Change } from '../persistence/change.js'
import type { Versioned } from '../persistence/store.js'
import type { Runtime } from './runtime.js'
import { View } from './view.js'

/**
 * The latest value of something that changes often, by an id that is safe in a key. It takes effect at once and is
 * stored right behind, with one write under way at a time, so an outage or a flood piles nothing up.
 */
export class LatestValues<Value> extends View<Value> {
  readonly changed = new Signal<[string]>()
  readonly #isPerDevice: boolean
  /** Each id that waits for the next write, and whether all nodes must hear of it. */
  #unsaved = new Map<string, boolean>()
  #beingSaved = new Map<string, boolean>()
  /** The write of those, while more may join it. */
  #change: Change | undefined
  #saving: Promise<void> = Promise.resolve()
  #nextSave: Promise<void> | undefined
  #isNextLazy = true
  /** What `saved` last gave, which a flood of messages shares. */
  #awaited: { save: Promise<void>; ended: Promise<void> } | undefined

  /** With `per device`, a node that does not hold the device knows only whether there is a value. The store has it. */
  constructor(runtime: Runtime, name: string, scope?: 'per device') {
    super(runtime, name)
    this.#isPerDevice = scope === 'per device'
  }

  override start(): Promise<void> {
    // What has given up on a save must not stand for it once the outage is over.
    this.runtime.store.failed.listen(() => {
      this.#awaited = undefined
    })
    return super.start()
  }

  override async load(): Promise<void> {
    await this.saved()
    await super.load()
  }

  async stored(id: string): Promise<Value | undefined> {
    return (await this.runtime.store.getJson<Value>(this.prefix + id))?.value
  }

  /** It `isLazy` if nobody is told that it is stored, and so need not wait for the disk. */
  set(id: string, value: Value | undefined, isLazy = false): void {
    const isForAll = !this.#isPerDevice || value === undefined || !this.records.has(id)
    if (!this.#joinSave(id, value, isForAll, isLazy)) {
      this.#isNextLazy &&= isLazy
      if (isForAll || !this.#unsaved.has(id)) this.#unsaved.set(id, isForAll)
      this.#nextSave ??= this.#saving.then(() => this.#save())
    }
    super.apply(id, value === undefined ? undefined : { value, version: 0 })
  }

  /** Resolves once all that was set is stored, or the store has failed. */
  saved(): Promise<void> {
    const { store } = this.runtime
    const save = this.#nextSave ?? this.#saving
    if (store.outage) return Promise.resolve()
    if (this.#awaited?.save !== save) this.#awaited = { save, ended: store.unlessFailing(save) }
    return this.#awaited.ended
  }

  /** This node's own value, if one is on its way, comes later in the order. */
  protected override apply(id: string, record: Versioned<Value> | undefined): void {
    if (!this.#unsaved.has(id) && !this.#beingSaved.has(id)) super.apply(id, record)
  }

  protected override onChange(id: string): void {
    this.changed.emit(id)
  }

  /** A value goes with the last write if that still waits for its flush. Else a steady stream would be synced without pause. */
  #joinSave(id: string, value: Value | undefined, isForAll: boolean, isLazy: boolean): boolean {
    const change = this.#change
    if (!change || this.#unsaved.has(id) || this.#beingSaved.has(id)) return false
    if (!this.runtime.store.mayExtend(change)) {
      this.#change = undefined
      return false
    }
    change.isLazy &&= isLazy
    this.#beingSaved.set(id, isForAll)
    this.write(change, id, value, undefined, isForAll ? {} : { device: id })
    return true
  }

  #save(): Promise<void> {
    const change = new Change()
    change.isLazy = this.#isNextLazy
    this.#isNextLazy = true
    const ids = this.#unsaved
    for (const [id, isForAll] of ids) this.write(change, id, this.get(id), undefined, isForAll ? {} : { device: id })
    this.#change = change
    this.#beingSaved = ids
    this.#unsaved = new Map()
    this.#nextSave = undefined
    const forget = (): void => {
      ids.clear()
      this.#change = undefined
    }
    change.afterCommit(forget).onFailure(forget)
    this.#saving = this.runtime.store.commitWhenAble(change).catch(() => {})
    return this.#saving
  }
}
