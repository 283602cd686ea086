import { Change } from '../../persistence/change.js'
import type { Store } from '../../persistence/store.js'
import type { Session } from '../sessions/session.js'
import type { SessionQueue } from '../sessions/session-queue.js'
import type { Subscription } from '../wire/control-checks.js'
import { DUP_FLAG, RETAIN_FLAG } from '../wire/packets.js'
import { type Envelope, lower, packEnvelope, unpackEnvelope } from './envelope.js'
import type { Item, Outbox, Source } from './outbox.js'
import { retainedMatching } from './retained.js'

type OnFailure = (error: unknown) => void

/** A persistent session's queue, less what this connection already has in flight [MQTT-4.4.0-1]. */
export function backlogSource(session: Session, queue: SessionQueue, outbox: Outbox, onFailure: OnFailure): Source {
  async function* open(): AsyncGenerator<Item[]> {
    const inFlight = outbox.keysInFlight()
    const { sentThrough } = session.record
    for await (const page of queue.pages()) {
      yield page
        .filter(({ entry }) => !inFlight.has(entry.key))
        .map(({ entry, packed }) => ({
          envelope: packed.length > 0 ? unpackEnvelope(packed, entry.qos) : undefined,
          qos: entry.qos,
          flags: (entry.sequence <= sentThrough ? DUP_FLAG : 0) | (entry.retain ? RETAIN_FLAG : 0),
          entry,
        }))
    }
  }
  return { open, onFailure }
}

interface RetainedParts {
  store: Store
  session: Session
  subscription: Subscription
  /** Taken at the SUBSCRIBE, so that in the stored queue too these come before later messages. */
  sequence: number
  onFailure: OnFailure
}

/** The retained messages that a new subscription is owed [MQTT-3.3.1-6]. */
export function retainedSource({ store, session, subscription, sequence, onFailure }: RetainedParts): Source {
  // These will arrive live, and the stored value could be newer than a live one still in line.
  const replaced = new Set<string>()

  function itemOf(envelope: Envelope, change: Change): Item[] {
    if (replaced.has(envelope.topic)) return []
    const qos = lower(envelope.qos, subscription.qos)
    if (qos === 0 || !session.queue) return [{ envelope, qos, flags: RETAIN_FLAG }]
    const entry = session.enqueue(change, packEnvelope(envelope), sequence, qos, true)
    return entry ? [{ envelope, qos, flags: RETAIN_FLAG, entry }] : []
  }

  async function* open(): AsyncGenerator<Item[]> {
    // A message accepted just before the subscription is not sent live, so it must be found here.
    await store.settled()
    for await (const page of retainedMatching(store, subscription.filter)) {
      const change = new Change()
      const items = page.flatMap((envelope) => itemOf(envelope, change))
      if (change.writes.length > 0) await store.commit(change)
      yield items
    }
  }

  const notice = ({ topic, retain }: Envelope): void => {
    if (retain) replaced.add(topic)
  }
  return { open, notice, onFailure }
}
