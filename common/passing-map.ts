const NONE = new Map<never, never>()

/**
 * A Map for entries that come and go many times a second. V8 makes a new table for a Map every few deletions, and once
 * the Map is old, the discarded tables keep what they held alive until a full collection. This one starts anew whenever
 * it is empty, so it stays young, and takes no room meanwhile.
 */
export class PassingMap<Key, Value> {
  #map: Map<Key, Value> = NONE

  get size(): number {
    return this.#map.size
  }

  has(key: Key): boolean {
    return this.#map.has(key)
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key)
  }

  set(key: Key, value: Value): void {
    if (this.#map === NONE) this.#map = new Map()
    this.#map.set(key, value)
  }

  delete(key: Key): boolean {
    const hadIt = this.#map.delete(key)
    if (this.#map.size === 0) this.#map = NONE
    return hadIt
  }

  clear(): void {
    this.#map.clear()
    this.#map = NONE
  }

  keys(): MapIterator<Key> {
    return this.#map.keys()
  }

  values(): MapIterator<Value> {
    return this.#map.values()
  }

  [Symbol.iterator](): MapIterator<[Key, Value]> {
    return this.#map.entries()
  }
}
