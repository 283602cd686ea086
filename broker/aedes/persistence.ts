import { Readable } from 'node:stream'
import type { AedesPublishPacket, Client, Subscription } from 'aedes'
import type { Runtime } from '../../runtime/runtime.js'
import type { RetainedMessages } from '../delivery/retained.js'
import { Adapter } from './adapter.js'
import { packetOf } from './packets.js'

interface Parts {
  runtime: Runtime
  retained: RetainedMessages
}

interface Step<Value> {
  then(next: (value: Value) => void): void
  finally(next: () => void): void
}

/**
 * Goes on at once, where a promise would go on later. Aedes takes more steps for a message above QoS 0 than for one at
 * QoS 0, which with promises would overtake it.
 */
function atOnce<Value>(value: Value): Step<Value> {
  // biome-ignore lint/suspicious/noThenProperty: Aedes takes it for a promise
  return { then: (next) => next(value), finally: (next) => next() }
}

const DONE = atOnce(undefined)
const NOBODY = atOnce([])
const NO_STREAM = { pipe(): void {} }

/**
 * Signalbox's sessions and retained messages as Aedes's `persistence`. Aedes would store a message in three steps, with
 * a crash possible between them; here those pass, and the emitter does all three in one commit.
 */
export class Persistence {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async setup(): Promise<void> {}

  storeRetained = (): Step<void> => DONE
  subscriptionsByTopic = (): Step<never[]> => NOBODY
  outgoingEnqueueCombi = (): Step<void> => DONE

  // The login has ended the earlier session, and has stored the will with the connection's record.
  cleanSubscriptions = (): Step<void> => DONE
  delWill = (): Step<void> => DONE
  streamWill = (): never[] => []

  // The outbox sends a session's backlog and a subscription's retained messages, in order with live ones.
  createRetainedStreamCombi = (): typeof NO_STREAM => NO_STREAM

  outgoingStream(client: Client): never[] {
    Adapter.of(client)?.outgoingStream()
    return []
  }

  // Subscriptions are stored before Aedes hears of them.
  addSubscriptions = (): Step<void> => DONE
  subscriptionsByClient = (): Step<Subscription[]> => atOnce(Adapter.storedSubscriptions())

  /** For plugins, which read retained messages this way. */
  createRetainedStream(filter: string): Readable {
    const { retained, runtime } = this.#parts
    async function* packets(): AsyncGenerator<AedesPublishPacket> {
      await runtime.store.settled()
      let from: string | undefined
      do {
        const { envelopes, next } = await retained.matching(filter, from)
        for (const envelope of envelopes) yield packetOf(envelope, runtime.clock, { retain: true })
        from = next
      } while (from)
    }
    return Readable.from(packets())
  }
}
