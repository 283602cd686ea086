import { FilterSet } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import { boundKey, escapeKey, keyAfter, under } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'
import type { QoS } from '../port.js'
import { type Envelope, unpackEnvelope } from './envelope.js'

const PREFIX = 'retained/'
const MAX_KEY_LENGTH = 1500
const PAGE_SIZE = 500

function pathOf(levels: string[]): string {
  return PREFIX + levels.map(escapeKey).join('/')
}

function keyOf(topic: string): string {
  return boundKey(pathOf(topic.split('/')), MAX_KEY_LENGTH)
}

/** An empty payload clears the topic [MQTT-3.3.1-10]. */
export function retain(change: Change, { topic, topicBytes, payload, qos }: Envelope): void {
  if (payload.length === 0) change.remove(keyOf(topic))
  else change.put(keyOf(topic), Buffer.concat([Uint8Array.of(qos), topicBytes, payload]))
}

/** One page of the retained messages that a filter matches. `next` is the `from` of the page after it, if any. */
export async function retainedMatching(
  store: Store,
  filter: string,
  from: string | undefined,
): Promise<{ envelopes: Envelope[]; next: string | undefined }> {
  const levels = filter.split('/')
  const wildcard = levels.findIndex((level) => level === '+' || level === '#')
  const span =
    wildcard === -1
      ? { from: keyOf(filter), to: keyAfter(keyOf(filter)) }
      : under(pathOf(levels.slice(0, wildcard)).slice(0, MAX_KEY_LENGTH))
  const wanted = new FilterSet([filter])
  const { entries, more } = await store.range({ from: from ?? span.from, to: span.to, limit: PAGE_SIZE })
  const last = entries.at(-1)
  return {
    envelopes: entries
      .map(({ value }) => unpackEnvelope(value.subarray(1), value[0] as QoS))
      .filter(({ topic }) => wanted.covers(topic)),
    next: more && last ? keyAfter(last.key) : undefined,
  }
}
