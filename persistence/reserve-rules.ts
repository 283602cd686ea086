import type { Change } from './change.js'

/** Whether a change only takes data away. Counters may follow it, and other nodes may be told. */
export function onlyRemoves({ writes }: Change): boolean {
  return writes.some(({ add }) => add === undefined) && writes.every(({ value, post }) => value === undefined || post)
}

/** The earlier changes that `change` must not overtake: those that write one of its keys, or one of theirs. */
export function mustPrecede<Item extends { change: Change }>(change: Change, earlier: Item[]): Item[] {
  const keys = new Set(change.writes.flatMap(({ key, post }) => (post ? [] : key)))
  return [...earlier].reverse().filter(({ change: { writes } }) => {
    if (!writes.some(({ key }) => keys.has(key))) return false
    for (const { key, post } of writes) if (!post) keys.add(key)
    return true
  })
}
