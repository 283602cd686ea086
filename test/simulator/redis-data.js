/** The few of Redis's types that Signalbox uses. Each change can be taken back, as a failover does. */
export class RedisData {
  /** How many changes there have been. */
  offset = 0
  #values = new Map()
  #undo = []

  get(key) {
    return this.#values.get(key)
  }

  /** `undefined` removes the key. */
  set(key, value) {
    this.#put(this.#values, key, value)
  }

  hget(key, field) {
    return this.get(key)?.get(field)
  }

  hset(key, field, value) {
    this.#put(this.#collection(key, Map), field, value)
  }

  zadd(key, member) {
    const members = this.#collection(key, Array)
    const index = rankOf(members, member)
    if (members[index] !== member) this.splice(key, index, 0, member)
  }

  zrem(key, member) {
    const members = this.#collection(key, Array)
    const index = rankOf(members, member)
    if (members[index] === member) this.splice(key, index, 1)
  }

  zrange(key, from, to) {
    const members = this.get(key) ?? []
    return members.slice(rankOf(members, from), rankOf(members, to))
  }

  /** For a sorted set or a stream. */
  splice(key, index, count, ...items) {
    const list = this.#collection(key, Array)
    const removed = list.splice(index, count, ...items)
    this.#changed(() => list.splice(index, items.length, ...removed))
  }

  /** The replica has all changes up to `offset`. */
  confirm(offset) {
    this.#undo.splice(0, offset - (this.offset - this.#undo.length))
  }

  /** Takes back all that the replica lacks. */
  rollBack() {
    for (const undo of this.#undo.splice(0).reverse()) undo()
  }

  #collection(key, Kind) {
    if (!this.#values.has(key)) this.set(key, new Kind())
    return this.#values.get(key)
  }

  #put(map, key, value) {
    const assign = (each) => (each === undefined ? map.delete(key) : map.set(key, each))
    const old = map.get(key)
    assign(value)
    this.#changed(() => assign(old))
  }

  #changed(undo) {
    this.offset++
    this.#undo.push(undo)
  }
}

function rankOf(members, member) {
  let [low, high] = [0, members.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if (members[middle] < member) low = middle + 1
    else high = middle
  }
  return low
}
