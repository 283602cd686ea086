import { hash } from 'node:crypto'
import { SetupError } from '../common/errors.js'
import type { Migration } from '../persistence/migrations.js'
import { indexPathOf, RETAINED } from './delivery/retained.js'
import { putRetainedSize } from './delivery/retained-index.js'
import { putEntry } from './sessions/payloads.js'
import { entryOfKey, isQueueKey, payloadKey, SESSION_CONTENTS } from './sessions/session-keys.js'

/** Smaller messages stay in their entries, which format 2 reads as well. */
const SMALLEST_MOVED_BYTES = 4096

/** Format 1 has a copy of a message in each queue. Equal ones become one payload, named by its hash. */
const sharePayloads: Migration = {
  name: 'share-payloads',
  toFormat: 2,
  prefix: SESSION_CONTENTS,
  async convert(change, page, store) {
    const staged = new Set<string>()
    for (const { key, value } of page) {
      if (value.length < SMALLEST_MOVED_BYTES || !isQueueKey(key)) continue
      const payloadId = hash('sha256', value, 'base64url')
      const stored = await store.get(payloadKey(payloadId))
      if (stored && !stored.value.equals(value)) {
        throw new SetupError(`The store does not give back what was written to it (${stored.key}). Restore a backup`)
      }
      if (!stored && !staged.has(payloadId)) change.put(payloadKey(payloadId), value)
      staged.add(payloadId)
      putEntry(change.remove(key), entryOfKey(`${key}/${payloadId}`), value)
    }
  },
}

/** Format 1 does not say who published a retained message, so those count for no device. */
const measureRetained: Migration = {
  name: 'measure-retained',
  toFormat: 2,
  prefix: RETAINED,
  convert(change, page) {
    for (const { key, value } of page) putRetainedSize(change, indexPathOf(key), value.length - 1)
  },
}

export const BROKER_MIGRATIONS: readonly Migration[] = [sharePayloads, measureRetained]
