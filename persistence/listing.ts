import { setImmediate as nextTurn } from 'node:timers/promises'
import { timeKey } from '../common/ids.js'
import type { Page, PageRequest } from '../common/paging.js'
import type { Entry, Span } from './backend.js'
import { under } from './keys.js'
import type { Store } from './store.js'

export interface Listing<Item> {
  span: Span
  /** The record that an entry holds or points to, if it still exists. */
  read(entry: Entry): Item | undefined | Promise<Item | undefined>
  /** With it, the whole span is gone through. */
  where?: ((item: Item) => boolean) | undefined
  /** The number of matches, where a counter knows it; going through then ends with the page. */
  total?: number | undefined
  isAscending?: boolean
}

/** One page of a span whose keys sort by time, newest first unless `isAscending`. */
export async function listPage<Item>(store: Store, listing: Listing<Item>, page: PageRequest): Promise<Page<Item>> {
  const { span, read, where } = listing
  const reverse = !listing.isAscending
  const itemsOf = async (entries: Entry[]): Promise<Item[]> =>
    (await Promise.all(entries.map(read))).filter((item) => item !== undefined)
  if (!where) {
    const items = await itemsOf(await store.list({ ...span, ...page, reverse }))
    return { items, total: listing.total ?? (await store.count(span)) }
  }
  const items: Item[] = []
  let matches = 0
  for await (const entries of store.scan({ ...span, reverse })) {
    for (const item of (await itemsOf(entries)).filter(where)) {
      if (matches++ >= page.offset && items.length < page.limit) items.push(item)
    }
    if (listing.total !== undefined && (items.length === page.limit || matches >= listing.total)) break
    await nextTurn()
  }
  return { items, total: listing.total ?? matches }
}

/** Both ends are included. */
export interface TimeRange {
  startTime?: number | undefined
  endTime?: number | undefined
}

/** The keys that go on from `prefix` with a time in the range. */
export function timeSpan(prefix: string, { startTime = 0, endTime }: TimeRange): Span {
  return {
    from: prefix + timeKey(startTime),
    to: endTime === undefined ? under(prefix).to : prefix + timeKey(endTime + 1),
  }
}

export function lastLevel(key: string): string {
  return key.slice(key.lastIndexOf('/') + 1)
}
