import { PAGE_BYTES, PAGE_ENTRIES } from './backend.js'
import { Change } from './change.js'
import type { Store } from './store.js'

/** Commits a page at a time, so that items share flushes and memory stays bounded. Returns how many there were. */
export async function commitEach<Item>(
  store: Store,
  items: AsyncIterable<Item>,
  stage: (change: Change, item: Item) => Promise<void>,
): Promise<number> {
  let page: Change[] = []
  let bytes = 0
  let count = 0
  const commitPage = async (): Promise<void> => {
    await Promise.all(page.map((change) => store.commit(change)))
    page = []
    bytes = 0
  }
  for await (const item of items) {
    const change = new Change()
    await stage(change, item)
    count++
    for (const { value } of change.writes) bytes += value?.length ?? 0
    if (page.push(change) === PAGE_ENTRIES || bytes > PAGE_BYTES) await commitPage()
  }
  await commitPage()
  return count
}
