interface Branch<Key, Value> {
  values?: Map<Key, Value>
  children?: Map<string, Branch<Key, Value>>
}

/** Values filed under topic filters, found by topic at a cost that does not grow with the filters that miss. */
export class TopicTree<Key, Value> {
  readonly #root: Branch<Key, Value> = {}

  set(filter: string, key: Key, value: Value): void {
    let branch = this.#root
    for (const level of filter.split('/')) {
      branch.children ??= new Map()
      const child = branch.children.get(level) ?? {}
      branch.children.set(level, child)
      branch = child
    }
    branch.values ??= new Map()
    branch.values.set(key, value)
  }

  delete(filter: string, key: Key): void {
    prune(this.#root, filter.split('/'), key)
  }

  /** Visits each value whose filter matches `topic`. */
  match(topic: string, visit: (value: Value, key: Key) => void): void {
    walk(this.#root, topic.split('/'), 0, visit)
  }

  /** Each once, however many of its filters match. */
  keysMatching(topic: string): Key[] {
    const keys: Key[] = []
    this.match(topic, (_value, key) => {
      if (!keys.includes(key)) keys.push(key)
    })
    return keys
  }
}

function prune<Key, Value>(branch: Branch<Key, Value>, [level, ...rest]: string[], key: Key): void {
  if (level === undefined) {
    branch.values?.delete(key)
    return
  }
  const child = branch.children?.get(level)
  if (!child) return
  prune(child, rest, key)
  if (!child.values?.size && !child.children?.size) branch.children?.delete(level)
}

function walk<Key, Value>(
  { values, children }: Branch<Key, Value>,
  levels: string[],
  depth: number,
  visit: (value: Value, key: Key) => void,
): void {
  const level = levels[depth]
  if (level === undefined) values?.forEach(visit)
  if (!children) return
  // [MQTT-4.7.2-1] a leading wildcard does not match a topic that starts with $
  const wildcardsApply = depth > 0 || !level?.startsWith('$')
  if (wildcardsApply) children.get('#')?.values?.forEach(visit)
  if (level === undefined) return
  const exact = children.get(level)
  if (exact) walk(exact, levels, depth + 1, visit)
  const any = wildcardsApply ? children.get('+') : undefined
  if (any) walk(any, levels, depth + 1, visit)
}
