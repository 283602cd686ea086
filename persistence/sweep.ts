import type { Entry, Span } from './backend.js'
import { Change } from './change.js'
import type { Store } from './store.js'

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
