import { type Defined, SmallMap } from './small-map.js'

class Branch<Key extends Defined, Value> {
  values: SmallMap<Key, Value> | undefined
  children: SmallMap<string, Branch<Key, Value>> | undefined
}

/** Values filed under topic filters, found by topic at a cost that does not grow with the filters that miss. */
export class TopicTree<Key extends Defined, Value> {
  readonly #root = new Branch<Key, Value>()

  set(filter: string, key: Key, value: Value): void {
    let branch = this.#root
    for (const level of filter.split('/')) {
      branch.children ??= new SmallMap()
      const child = branch.children.get(level) ?? new Branch()
      branch.children.set(level, child)
      branch = child
    }
    branch.values ??= new SmallMap()
    branch.values.set(key, value)
  }

  delete(filter: string, key: Key): void {
    prune(this.#root, filter.split('/'), key)
  }

  /** Visits each value whose filter matches `topic`. */
  match(topic: string, visit: (value: Value, key: Key) => void): void {
    walk(this.#root, topic, 0, visit)
  }

  hasMatch(topic: string): boolean {
    let isFound = false
    this.match(topic, () => {
      isFound = true
    })
    return isFound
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

function prune<Key extends Defined, Value>(branch: Branch<Key, Value>, [level, ...rest]: string[], key: Key): void {
  if (level === undefined) {
    branch.values?.delete(key)
    return
  }
  const child = branch.children?.get(level)
  if (!child) return
  prune(child, rest, key)
  if (!child.values?.size && !child.children?.size) branch.children?.delete(level)
}

/** `start` is where the next level begins. Levels are cut out only as far as some filter follows the topic. */
function walk<Key extends Defined, Value>(
  { values, children }: Branch<Key, Value>,
  topic: string,
  start: number,
  visit: (value: Value, key: Key) => void,
): void {
  const hasEnded = start > topic.length
  if (hasEnded) values?.forEach(visit)
  if (!children) return
  // [MQTT-4.7.2-1] a leading wildcard does not match a topic that starts with $
  const wildcardsApply = start > 0 || !topic.startsWith('$')
  if (wildcardsApply) children.get('#')?.values?.forEach(visit)
  if (hasEnded) return
  const slash = topic.indexOf('/', start)
  const end = slash === -1 ? topic.length : slash
  const exact = children.get(topic.slice(start, end))
  if (exact) walk(exact, topic, end + 1, visit)
  const any = wildcardsApply ? children.get('+') : undefined
  if (any) walk(any, topic, end + 1, visit)
}
