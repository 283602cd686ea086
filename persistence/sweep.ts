import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Entry, Span } from './backend.js'
import { Change } from './change.js'
import { keyAfter, under } from './keys.js'
import { jsonOf, type Store } from './store.js'

const NAMES_A_TURN = 50

/** Removes a span of any size, a page to a commit. `alsoRemove` adds what goes with each entry. */
export async function purge(
  store: Store,
  span: Span,
  alsoRemove?: (change: Change, entry: Entry) => void,
): Promise<void> {
  for await (const page of store.scan({ ...span, keysOnly: !alsoRemove })) {
    const change = new Change()
    for (const entry of page) {
      change.remove(entry.key)
      alsoRemove?.(change, entry)
    }
    await store.commit(change)
  }
}

/** Removes the JSON records of a span that are stale. */
export async function purgeWhere<Value>(store: Store, span: Span, isStale: (value: Value) => boolean): Promise<void> {
  for await (const page of store.scan(span)) {
    const change = new Change()
    for (const entry of page) if (isStale(jsonOf<Value>(entry))) change.remove(entry.key)
    await store.commit(change)
  }
}

/** The different names of the level after `prefix`, at one read for each. */
export async function* namesUnder(store: Store, prefix: string): AsyncGenerator<string> {
  let { from, to } = under(prefix)
  for (let count = 1; ; count++) {
    const [first] = await store.list({ from, to, limit: 1, keysOnly: true })
    if (!first) return
    const name = first.key.slice(prefix.length).split('/')[0] as string
    yield name
    from = under(`${prefix}${name}/`).to
    if (count % NAMES_A_TURN === 0) await nextTurn()
  }
}

/** Removes the keys under `prefix` that are below `before`, and all but the last `most` of the others. */
export async function trim(store: Store, prefix: string, before: string, most: number): Promise<void> {
  const [surplus] = await store.list({ ...under(prefix), reverse: true, offset: most, limit: 1, keysOnly: true })
  await purge(store, { from: prefix, to: surplus && surplus.key >= before ? keyAfter(surplus.key) : before })
}
