import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Page, PageRequest } from '../../common/paging.js'
import { matches } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { unescapeKey } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import { hasExpired } from '../delivery/envelope.js'
import { RETAINED, type RetainedMessages, spanOf } from '../delivery/retained.js'
import type { Inspection, ListedMessage } from './views.js'

/** A list holds no more of each payload, unless its filter names one topic. */
const LISTED_BYTES = 16 * 1024
const READS_AT_ONCE = 20

type Browser = Inspection['retained']

/** Lists and clears retained messages by filter. It goes through their keys, and reads only the payloads on the page. */
export class RetainedBrowser implements Browser {
  readonly #runtime: Runtime
  readonly #retained: RetainedMessages

  constructor(runtime: Runtime, retained: RetainedMessages) {
    this.#runtime = runtime
    this.#retained = retained
  }

  async list(
    filter: string | undefined,
    where: (topic: string) => boolean,
    page: PageRequest,
  ): Promise<Page<ListedMessage>> {
    const wanted: string[] = []
    let total = 0
    for await (const keys of this.#keys(filter, where)) {
      for (const key of keys) if (total++ >= page.offset && wanted.length < page.limit) wanted.push(key)
    }
    const mostBytes = filter === undefined || /[+#]/.test(filter) ? LISTED_BYTES : undefined
    const items: ListedMessage[] = []
    while (wanted.length > 0) {
      const found = await Promise.all(wanted.splice(0, READS_AT_ONCE).map((key) => this.#listed(key, mostBytes)))
      for (const item of found) {
        if (item) items.push(item)
        else total--
      }
      await nextTurn()
    }
    return { items, total }
  }

  async *clear(filter: string, where: (topic: string) => boolean): AsyncGenerator<number> {
    for await (const keys of this.#keys(filter, where)) {
      const change = new Change()
      for (const key of keys) this.#retained.stageClear(change, key)
      await this.#runtime.store.commit(change)
      yield keys.length
    }
    await this.#runtime.nodes.appliedEverywhere('responsive')
  }

  async *#keys(filter: string | undefined, where: (topic: string) => boolean): AsyncGenerator<string[]> {
    for await (const page of this.#retained.scan({ ...spanOf(filter ?? '#'), keysOnly: true })) {
      const keys: string[] = []
      for (const { key } of page) {
        // The key of a very long topic is cut, and ends in a hash.
        const isCut = key.includes('~')
        const topic = isCut ? (await this.#retained.at(key))?.envelope.topic : unescapeKey(key.slice(RETAINED.length))
        if (topic !== undefined && (filter === undefined || matches(filter, topic)) && where(topic)) keys.push(key)
      }
      if (keys.length > 0) yield keys
      await nextTurn()
    }
  }

  async #listed(key: string, mostBytes: number | undefined): Promise<ListedMessage | undefined> {
    const record = await this.#retained.at(key)
    if (!record || hasExpired(record.envelope, this.#runtime.clock.now())) return undefined
    const { topic, qos, payload } = record.envelope
    const shown = Buffer.from(payload.subarray(0, mostBytes))
    return { topic, qos, payload: shown, bytes: payload.length, storedAt: record.storedAt }
  }
}
