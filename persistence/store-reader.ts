import { messageOf, Refusal } from '../common/errors.js'
import type { Backend, Entry, RangePage, RangeQuery, Span } from './backend.js'
import { keyAfter } from './keys.js'

const PAGE_SIZE = 500

export interface Versioned<T> {
  value: T
  version: number
}

export class DamagedRecord extends Error {}

export function jsonOf<T>(entry: Entry): T {
  try {
    return JSON.parse(entry.value.toString())
  } catch {
    throw new DamagedRecord(`The stored record ${entry.key} is damaged`)
  }
}

/** The reading half of the store. */
export class StoreReader {
  readonly #backend: Backend

  constructor(backend: Backend) {
    this.#backend = backend
  }

  get(key: string): Promise<Entry | undefined> {
    return this.#backend.get(key).catch(unreadable)
  }

  async getJson<T>(key: string): Promise<Versioned<T> | undefined> {
    const entry = await this.get(key)
    return entry && { value: jsonOf<T>(entry), version: entry.version }
  }

  async counter(key: string): Promise<number> {
    return Number((await this.get(key))?.value.toString() ?? 0)
  }

  range(query: RangeQuery): Promise<RangePage> {
    return this.#backend.range(query).catch(unreadable)
  }

  count(span: Span): Promise<number> {
    return this.#backend.count(span).catch(unreadable)
  }

  async riskySettings(): Promise<string[]> {
    return (await this.#backend.riskySettings?.()) ?? []
  }

  snapshot(): AsyncGenerator<Entry[]> {
    return this.#backend.snapshot()
  }

  /** Reads a span a page at a time, up to `limit` entries if one is given. */
  async *scan(query: Span & Partial<RangeQuery>): AsyncGenerator<Entry[]> {
    let { from, to, offset, limit = Number.POSITIVE_INFINITY } = query
    while (limit > 0) {
      const { entries, more } = await this.range({ ...query, from, to, offset, limit: Math.min(limit, PAGE_SIZE) })
      const last = entries.at(-1)
      if (!last) return
      yield entries
      if (!more) return
      if (query.reverse) to = last.key
      else from = keyAfter(last.key)
      limit -= entries.length
      offset = 0
    }
  }

  async list(query: Span & Partial<RangeQuery>): Promise<Entry[]> {
    const all: Entry[] = []
    for await (const entries of this.scan(query)) all.push(...entries)
    return all
  }
}

function unreadable(cause: unknown): never {
  throw new Refusal('store_unavailable', `The store cannot be read: ${messageOf(cause)}`)
}
