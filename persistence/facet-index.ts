import { setImmediate as nextTurn } from 'node:timers/promises'
import type { PageRequest } from '../common/paging.js'
import type { Change } from './change.js'
import { keyPart, under, unescapeKey } from './keys.js'
import { lastLevel, type TimeRange, timeSpan } from './listing.js'
import type { Store } from './store.js'

const READS_AT_ONCE = 200
const MOST_IDS_A_READ = 2000

/** A record is put in, or taken out. One that has never been in the index is cheaper to put in. */
export type Filing = 'first' | 'in' | 'out'

/** The ids of the records that have one combination of facets, in order of time. */
export interface IdList {
  prefix: string
  count: number
}

/**
 * Files each record under the combination of its facets, such as device, type and status, and counts each combination.
 * A search goes through the combinations and not the records, so it takes no longer as those grow in number.
 */
export class FacetIndex {
  readonly #ids: string
  readonly #counts: string

  constructor(name: string) {
    this.#ids = `${name}/`
    this.#counts = `${name}-count/`
  }

  stage(change: Change, facets: string[], id: string, filing: Filing): void {
    let path = ''
    for (const facet of facets) path += `${keyPart(facet)}/`
    const key = this.#ids + path + id
    if (filing === 'out') change.remove(key)
    else if (filing === 'first') change.putNew(key, '')
    else change.put(key, '')
    change.add(this.#counts + path, filing === 'out' ? -1 : 1)
  }

  /** A facet that is `wanted` as undefined may have any value. `where` is asked about those that fit. */
  async find(store: Store, wanted: (string | undefined)[], where?: (facets: string[]) => boolean): Promise<IdList[]> {
    const parts = wanted.map((facet) => (facet === undefined ? undefined : keyPart(facet)))
    const open = parts.indexOf(undefined)
    const start = parts.slice(0, open === -1 ? undefined : open).map((part) => `${part}/`)
    const lists: IdList[] = []
    for await (const page of store.scan(under(this.#counts + start.join('')))) {
      for (const { key, value } of page) {
        const path = key.slice(this.#counts.length)
        const found = path.split('/')
        if (parts.some((part, index) => part !== undefined && part !== found[index])) continue
        if (where?.(found.map(unescapeKey)) !== false) lists.push({ prefix: this.#ids + path, count: Number(value) })
      }
      await nextTurn()
    }
    return lists
  }
}

export interface IdQuery extends TimeRange {
  lists: IdList[]
  /** What each id has before its time. */
  idPrefix?: string
  /** More ids, which are in the range and in none of the lists. */
  others?: string[]
}

/** One page of the ids in all the lists together, newest first, and how many there are. */
export async function pageOfIds(
  store: Store,
  query: IdQuery,
  { offset, limit }: PageRequest,
): Promise<{ ids: string[]; total: number }> {
  const { lists, idPrefix = '', others = [] } = query
  const isBounded = query.startTime !== undefined || query.endTime !== undefined
  const cursors = lists.map(({ prefix, count }) => ({ span: timeSpan(prefix + idPrefix, query), count }))
  let total = others.length
  await inTurns(cursors, async ({ span, count }) => {
    const within = isBounded ? await store.count(span) : count
    total += within
  })

  // Each round reads on in the lists that could still have an id for the page.
  const wanted = Math.min(offset + limit, total)
  let newest = [...others]
  let unread = offset < total ? cursors : []
  for (let size = Math.ceil(wanted / cursors.length) + 1; unread.length > 0; size *= 2) {
    const unfinished: typeof cursors = []
    await inTurns(unread, async (cursor) => {
      const range = { ...cursor.span, limit: Math.min(size, MOST_IDS_A_READ), reverse: true, keysOnly: true }
      const { entries, more } = await store.range(range)
      for (const { key } of entries) newest.push(lastLevel(key))
      cursor.span.to = entries.at(-1)?.key ?? ''
      if (more) unfinished.push(cursor)
    })
    if (newest.length >= wanted) newest = newestFirst(newest).slice(0, wanted)
    const last = newest[wanted - 1] ?? ''
    unread = unfinished.filter(({ span }) => lastLevel(span.to) > last)
  }
  return { ids: newestFirst(newest).slice(offset, wanted), total }
}

function newestFirst(ids: string[]): string[] {
  return ids.sort((a, b) => (a < b ? 1 : -1))
}

async function inTurns<Item>(items: Item[], read: (item: Item) => Promise<void>): Promise<void> {
  for (let start = 0; start < items.length; start += READS_AT_ONCE) {
    await Promise.all(items.slice(start, start + READS_AT_ONCE).map(read))
    await nextTurn()
  }
}
