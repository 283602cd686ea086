import { Signal } from '../common/signal.js'
import { Change } from './change.js'
import { under } from './keys.js'
import type { Runtime } from './runtime.js'
import { jsonOf, type Store } from './store.js'

/**
 * The latest value of something that changes often, by an id that is safe in a key. It takes effect at once and is
 * stored right behind, with one write under way at a time, so an outage or a flood piles nothing up.
 */
export class Notes<Value> {
  readonly changed = new Signal<[string]>()
  readonly #values = new Map<string, Value>()
  readonly #unsaved = new Set<string>()
  readonly #store: Store
  readonly #cluster: Runtime['cluster']
  readonly #prefix: string
  readonly #isFrequent: boolean
  #saving: Promise<void> = Promise.resolve()
  #nextSave: Promise<void> | undefined

  /** Of values that are `frequent`, other nodes hear only that there is one. They find the present one in the store. */
  constructor({ store, cluster }: Runtime, name: string, pace?: 'frequent') {
    this.#isFrequent = pace === 'frequent'
    this.#cluster = cluster
    this.#store = store
    this.#prefix = `${name}/`
  }

  load(): Promise<void> {
    this.#cluster?.on<[string, Value | undefined]>(this.#prefix, ([id, value]) => this.#note(id, value))
    if (this.#cluster) this.#store.keepFresh(() => this.saved().then(() => this.#read()))
    return this.#read()
  }

  async #read(): Promise<void> {
    const before = new Map(this.#values)
    for (const entry of await this.#store.list(under(this.#prefix))) {
      const id = entry.key.slice(this.#prefix.length)
      if (this.#values.get(id) === before.get(id)) this.#note(id, jsonOf<Value>(entry))
    }
  }

  get(id: string): Value | undefined {
    return this.#values.get(id)
  }

  ids(): string[] {
    return [...this.#values.keys()]
  }

  async stored(id: string): Promise<Value | undefined> {
    return (await this.#store.getJson<Value>(this.#prefix + id))?.value
  }

  set(id: string, value: Value | undefined): void {
    if (!this.#isFrequent || value === undefined || !this.#values.has(id))
      this.#cluster?.tell(this.#prefix, [id, value])
    this.#unsaved.add(id)
    this.#nextSave ??= this.#saving.then(() => this.#save())
    this.#note(id, value)
  }

  /** Resolves once all that was set is stored, or the store has failed. */
  async saved(): Promise<void> {
    if (this.#store.outage) return
    await new Promise<void>((resolve) => {
      const stop = this.#store.failed.listen(resolve)
      ;(this.#nextSave ?? this.#saving).then(resolve).then(stop)
    })
  }

  #note(id: string, value: Value | undefined): void {
    if (value === undefined) this.#values.delete(id)
    else this.#values.set(id, value)
    this.changed.emit(id)
  }

  #save(): Promise<void> {
    const change = new Change()
    for (const id of this.#unsaved) {
      const value = this.#values.get(id)
      if (value === undefined) change.remove(this.#prefix + id)
      else change.putJson(this.#prefix + id, value)
    }
    this.#unsaved.clear()
    this.#nextSave = undefined
    this.#saving = this.#store.commitWhenAble(change).catch(() => {})
    return this.#saving
  }
}
