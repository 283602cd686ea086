import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { unpackEnvelope } from '../delivery/envelope.js'
import type { Principal } from '../port.js'
import { releasePayload } from './payloads.js'
import { QueueSpace } from './queue-space.js'
import { SESSION_RECORDS, type SessionRecord } from './session-keys.js'
import { SessionQueue } from './session-queue.js'

/** Takes messages out of the queues of a store on which no server runs, and returns how many. */
export async function dropQueued(
  runtime: Runtime,
  isUnwanted: (topic: string, owner: Principal) => boolean,
): Promise<number> {
  let count = 0
  for await (const records of runtime.store.scan(under(SESSION_RECORDS))) {
    for (const record of records.map(jsonOf<SessionRecord>)) {
      for await (const page of new SessionQueue(runtime, new QueueSpace(runtime), record).pages()) {
        const change = new Change()
        for (const { entry, packed } of page) {
          if (packed.length === 0 || !isUnwanted(unpackEnvelope(packed, entry.qos).topic, record.principal)) continue
          releasePayload(runtime, change.remove(entry.key), entry)
          count++
        }
        await runtime.store.commit(change)
      }
    }
  }
  return count
}
