/** A queue whose `shift` stays cheap however long it grows. An empty one has no array. */
export class Fifo<T> {
  #items: (T | undefined)[] | undefined
  #head = 0

  get length(): number {
    return this.#items ? this.#items.length - this.#head : 0
  }

  push(item: T): void {
    if (this.#items) this.#items.push(item)
    else this.#items = [item]
  }

  peek(): T | undefined {
    return this.#items?.[this.#head]
  }

  shift(): T | undefined {
    const items = this.#items
    if (!items) return undefined
    const item = items[this.#head]
    items[this.#head++] = undefined
    const isEmpty = this.#head === items.length
    if (isEmpty || (this.#head > 1024 && this.#head * 2 > items.length)) {
      this.#items = isEmpty ? undefined : items.slice(this.#head)
      this.#head = 0
    }
    return item
  }
}
