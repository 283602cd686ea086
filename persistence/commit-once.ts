import { Change } from './change.js'
import type { Runtime } from './runtime.js'

/** Like `commitInBackground`, for a change that must not be applied twice: a mark in it makes a second time conflict. */
export async function commitOnce({ store, ids }: Runtime, change: Change): Promise<void> {
  const mark = `committed/${ids.next()}`
  await store.commitWhenAble(change.put(mark, '', 0)).catch(() => {})
  store.commitSoon(new Change().remove(mark))
}
