import { shorten } from '../../common/text.js'
import { FilterSet } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import { boundKey, escapeKey, keyAfter, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { QoS } from '../port.js'
import { type Envelope, unpackEnvelope } from './envelope.js'
import { RetainedIndex } from './retained-index.js'

export const RETAINED = 'retained/'
const MAX_KEY_LENGTH = 1500
const PAGE_SIZE = 500

function prefixOf(levels: string[]): string {
  return RETAINED + levels.map(escapeKey).join('/')
}

function keyOf(topic: string): string {
  return boundKey(prefixOf(topic.split('/')), MAX_KEY_LENGTH)
}

/** A retained message's name in the index. It is kept short, since all of those are in memory. */
export function indexPathOf(key: string): string {
  return boundKey(key.slice(RETAINED.length), 150)
}

/** The last retained message of each topic. */
export class RetainedMessages {
  readonly index: RetainedIndex
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.index = new RetainedIndex(runtime)
  }

  /** An empty payload clears the topic [MQTT-3.3.1-10]. */
  stage(change: Change, { topic, topicBytes, payload, qos, sender }: Envelope): void {
    const key = keyOf(topic)
    const path = indexPathOf(key)
    const device = sender?.kind === 'device' ? sender.name : undefined
    const bytes = payload.length && topicBytes.length + payload.length
    const setting = bytes > 0 && this.index.limitPassedBy(path, bytes, device)
    if (setting) {
      const message = `Delivered a message without retaining it: there is no room (${setting})`
      this.#runtime.drops.record('retained_full', { topic: shorten(topic), device }, message)
      return
    }
    change.mayUseReserve = bytes === 0
    this.index.stage(change, path, bytes, device)
    if (bytes === 0) change.remove(key)
    else change.put(key, Buffer.concat([Uint8Array.of(qos), topicBytes, payload]))
  }

  /** One page of the messages that a filter matches. `next` is the `from` of the page after it, if any. */
  async matching(
    filter: string,
    from: string | undefined,
  ): Promise<{ envelopes: Envelope[]; next: string | undefined }> {
    const levels = filter.split('/')
    const wildcard = levels.findIndex((level) => level === '+' || level === '#')
    const span =
      wildcard === -1
        ? { from: keyOf(filter), to: keyAfter(keyOf(filter)) }
        : under(prefixOf(levels.slice(0, wildcard)).slice(0, MAX_KEY_LENGTH))
    const wanted = new FilterSet([filter])
    const { entries, more } = await this.#runtime.store.range({
      from: from ?? span.from,
      to: span.to,
      limit: PAGE_SIZE,
    })
    const last = entries.at(-1)
    return {
      envelopes: entries
        .map(({ value }) => unpackEnvelope(value.subarray(1), value[0] as QoS))
        .filter(({ topic }) => wanted.covers(topic)),
      next: more && last ? keyAfter(last.key) : undefined,
    }
  }
}
