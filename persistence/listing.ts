import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Page, PageRequest } from '../common/paging.js'
import type { Entry, Span } from './backend.js'
import type { Store } from './store.js'

export interface Listing<Item> {
  span: Span
  /** The record that an entry holds or points to, if it still exists. */
  read(entry: Entry): Item | undefined | Promise<Item | undefined>
  /** Picks entries by what they hold themselves. With it, the whole span is gone through. */
  where?: ((entry: Entry) => boolean) | undefined
  /** The number of matches, where a counter knows it; going through then ends with the page. */
  total?: number | undefined
}

/** One page of a span whose keys sort by time, newest first. */
export async function listNewestFirst<Item>(
  store: Store,
  listing: Listing<Item>,
  page: PageRequest,
): Promise<Page<Item>> {
  const { span, read, where } = listing
  let entries: Entry[] = []
  let matches = 0
  if (where) {
    for await (const some of store.scan({ ...span, reverse: true })) {
      for (const entry of some.filter(where)) {
        if (matches++ >= page.offset && entries.length < page.limit) entries.push(entry)
      }
      if (listing.total !== undefined && (entries.length === page.limit || matches >= listing.total)) break
      await nextTurn()
    }
  } else {
    entries = await store.list({ ...span, ...page, reverse: true })
  }
  const items = (await Promise.all(entries.map(read))).filter((item) => item !== undefined)
  return { items, total: listing.total ?? (where ? matches : await store.count(span)) }
}

export function lastLevel(key: string): string {
  return key.slice(key.lastIndexOf('/') + 1)
}
