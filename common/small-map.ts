export type Defined = NonNullable<unknown>

const NONE: readonly never[] = []

/**
 * A Map for where there is mostly one entry or none, which it holds without a table. That is a quarter of the memory. It also
 * drops its table whenever it is empty: V8 replaces an old Map's table every few deletions, and each discarded one keeps
 * what it held alive until a full collection.
 */
export class SmallMap<Key extends Defined, Value> {
  #onlyKey: Key | undefined
  #onlyValue: Value | undefined
  #many: Map<Key, Value> | undefined

  get size(): number {
    return this.#many?.size ?? Number(this.#onlyKey !== undefined)
  }

  has(key: Key): boolean {
    return this.#many ? this.#many.has(key) : this.#onlyKey === key
  }

  get(key: Key): Value | undefined {
    return this.#onlyKey === key ? this.#onlyValue : this.#many?.get(key)
  }

  set(key: Key, value: Value): this {
    if (this.#many) {
      this.#many.set(key, value)
    } else if (this.#onlyKey === undefined || this.#onlyKey === key) {
      this.#onlyKey = key
      this.#onlyValue = value
    } else {
      this.#many = new Map<Key, Value>().set(this.#onlyKey, this.#onlyValue as Value).set(key, value)
      this.#onlyKey = this.#onlyValue = undefined
    }
    return this
  }

  delete(key: Key): boolean {
    const hadIt = this.#many ? this.#many.delete(key) : this.#onlyKey === key
    if (hadIt && !this.#many?.size) this.#onlyKey = this.#onlyValue = this.#many = undefined
    return hadIt
  }

  clear(): void {
    this.#many?.clear()
    this.#onlyKey = this.#onlyValue = this.#many = undefined
  }

  forEach(visit: (value: Value, key: Key) => void): void {
    if (this.#onlyKey === undefined) this.#many?.forEach(visit)
    else visit(this.#onlyValue as Value, this.#onlyKey)
  }

  keys(): Iterable<Key> {
    return this.#onlyKey === undefined ? (this.#many?.keys() ?? NONE) : [this.#onlyKey]
  }

  values(): Iterable<Value> {
    return this.#onlyKey === undefined ? (this.#many?.values() ?? NONE) : [this.#onlyValue as Value]
  }

  *[Symbol.iterator](): Iterator<[Key, Value]> {
    if (this.#onlyKey !== undefined) yield [this.#onlyKey, this.#onlyValue as Value]
    else if (this.#many) yield* this.#many
  }
}
