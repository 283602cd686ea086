import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import { payloadKey, type QueueEntry, readerKey, readersOf } from './session-keys.js'

/*
 * A message that many queues hold is stored once. Each queue's entry has a key that marks it as a reader, and the
 * payload goes when none is left. A count would be smaller, but a commit that outlasts an outage can be applied twice.
 */

const RELEASE = 'payload-release'
/** Below these, the reader's key and its later release cost more than a copy. */
const SMALLEST_SHARED_BYTES = 512
const SMALLEST_SAVING_BYTES = 16 * 1024
/** Not empty, since an empty entry stands for a QoS 2 message that has been received. */
const REFERENCE = '>'

export function isWorthSharing(size: number, readers: number): boolean {
  return size >= SMALLEST_SHARED_BYTES && size * (readers - 1) >= SMALLEST_SAVING_BYTES
}

/** Stores a queue's entry: with the message in it, or as a reader of its payload. */
export function putEntry(change: Change, entry: QueueEntry, packed: Buffer): Change {
  return entry.payloadId ? change.put(entry.key, REFERENCE).put(readerKey(entry), '') : change.putNew(entry.key, packed)
}

/** Goes with the removal of a queue's entry. */
export function releasePayload({ due, clock }: Runtime, change: Change, entry: QueueEntry): void {
  if (!entry.payloadId) return
  // Each reader plans a look of its own, so that the one that happens to be last is sure to have one.
  const reader = readerKey(entry)
  due.add(change.remove(reader), { at: clock.now(), kind: RELEASE, id: reader.slice(reader.indexOf('/') + 1) })
}

export function freeUnreadPayloads({ store, due }: Runtime): void {
  due.handlers.set(RELEASE, async (entry: Due) => {
    const [payloadId = ''] = entry.id.split('/')
    const { entries } = await store.range({ ...under(readersOf(payloadId)), limit: 1, keysOnly: true })
    const change = due.remove(new Change(), entry)
    await store.commit(entries.length === 0 ? change.remove(payloadKey(payloadId)) : change)
  })
}
