import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Session } from '../sessions/session.js'
import type { OwedRetained, QueueEntry } from '../sessions/session-keys.js'
import type { QueuePart, SessionQueue } from '../sessions/session-queue.js'
import { DUP_FLAG, RETAIN_FLAG } from '../wire/packets.js'
import { type Envelope, lower, packEnvelope, unpackEnvelope } from './envelope.js'
import type { Item, Source } from './items.js'
import type { Outbox } from './outbox.js'
import type { RetainedMessages } from './retained.js'
import type { RetainedRecord } from './retained-record.js'
import type { Routes } from './routes.js'

/*
 * A read can see a commit whose message has not got in line yet. So both sources let the store settle after each page,
 * and then leave out what is in line: sent from here, it would overtake the live messages before it.
 */

export interface SourceParts {
  runtime: Runtime
  /** Resolves once all that any node has stored is in line. */
  settled: () => Promise<void>
  session: Session
  outbox: Outbox
  onFailure: (error: unknown) => void
}

/** A part of a persistent session's queue, less what this connection has in flight or in line [MQTT-4.4.0-1]. */
export function backlogSource(
  { settled, session, outbox, onFailure }: SourceParts,
  queue: SessionQueue,
  routes: Routes,
  part: QueuePart,
): Source {
  /** Subscription identifiers are not stored with a message, but taken from the subscriptions that match it now. */
  function targetFor({ topic }: Envelope, { group }: QueueEntry): Item['target'] {
    if (group) return routes.groups.get(group)?.members.get(session.record.id)
    return session.hasIdentifiers ? routes.of(topic).targets.find((target) => target.session === session) : undefined
  }

  async function* open(): AsyncGenerator<Item[]> {
    const inFlight = outbox.keysInFlight()
    const { sentThrough, writtenThrough = 0 } = session.record
    for await (const page of queue.pages(part)) {
      await settled()
      yield page
        .filter(({ entry }) => !inFlight.has(entry.key) && !outbox.hasInLine(entry))
        .map(({ entry, packed }) => {
          const { qos, isDirect } = entry
          const envelope = packed.length > 0 ? unpackEnvelope(packed, qos) : undefined
          const flags = (qos > 0 && entry.sequence <= sentThrough ? DUP_FLAG : 0) | (entry.retain ? RETAIN_FLAG : 0)
          return {
            envelope,
            qos,
            flags,
            entry,
            target: envelope && targetFor(envelope, entry),
            isDirect,
            isRepeat: entry.sequence <= writtenThrough,
          }
        })
    }
  }

  return { open, onFailure }
}

/**
 * The retained messages that a new subscription is owed [MQTT-3.3.1-9]. If their reading was interrupted, the line no
 * longer shows all that has come since, so those that were retained after the subscription are told by their numbers.
 * `connectedAt` is then the sequence number at which this connection began.
 */
export function retainedSource(
  { runtime, settled: allSettled, session, outbox, onFailure }: SourceParts,
  retained: RetainedMessages,
  owed: OwedRetained,
  connectedAt: number | undefined,
): Source {
  const { store } = runtime
  const { filter, sequence } = owed
  const asOf = connectedAt === undefined ? undefined : sequence
  const target = { identifiers: owed.identifier ? [owed.identifier] : undefined, group: undefined }

  // Live messages wait behind these, and must not wait for the sync of something else.
  const settled = session.queue || !retained.index.isExact ? allSettled : () => retained.settled(filter)

  const isOwed = ({ topic }: Envelope): boolean =>
    !outbox.hasRetainedInLine(topic) && session.matchedTopicIsAllowed(topic)

  function enqueue(change: Change, envelope: Envelope, place: number): QueueEntry | undefined {
    const queued = { packed: packEnvelope(envelope), sequence: place, expiresAt: envelope.expiresAt }
    return session.enqueue(change, queued, { qos: lower(envelope.qos, owed.qos), retain: true })
  }

  function itemOf(envelope: Envelope, change: Change): Item[] {
    const qos = lower(envelope.qos, owed.qos)
    if (qos === 0 || !session.queue) return [{ envelope, qos, flags: RETAIN_FLAG, target }]
    const entry = enqueue(change, envelope, sequence)
    return entry ? [{ envelope, qos, flags: RETAIN_FLAG, entry, target }] : []
  }

  /** At QoS 0 it was not queued while the client was away, so it is now, or the client would learn nothing of its topic. */
  function wasMissed(record: RetainedRecord): boolean {
    return record.sequence < (connectedAt ?? 0) && lower(record.envelope.qos, owed.qos) === 0 && isOwed(record.envelope)
  }

  /** A reading that ends with its first page, as most do, never enters the session's record. */
  function advance(change: Change, next: string | undefined): void {
    owed.from = next
    if (session.owedRetained.get(filter) !== owed) return
    if (!next) session.owedRetained.delete(filter)
    if (!session.queue || !(next || session.record.owedRetained)) return
    session.recordOwed()
    session.save(change)
  }

  async function* open(): AsyncGenerator<Item[]> {
    // A message accepted just before the subscription is not sent live, so it must be found here.
    await settled()
    do {
      const { envelopes, later, next } = await retained.matching(filter, owed.from, asOf)
      if (envelopes.length + later.length > 0) await settled()
      // The session's next connection goes on from here.
      if (session.recipient !== outbox) return
      const change = new Change()
      const items = envelopes.filter(isOwed).flatMap((envelope) => itemOf(envelope, change))
      for (const record of later.filter(wasMissed)) enqueue(change, record.envelope, record.sequence)
      const isQueued = change.writes.length > 0
      if (isQueued && store.outage) {
        change.abandon()
        throw store.outage
      }
      advance(change, next)
      // A commit that fails may have been stored, so the page cannot be read again, and nothing may pass it meanwhile.
      if (isQueued) await store.commitWhenAble(change)
      else if (change.writes.length > 0) store.commitInBackground(change)
      yield items
    } while (owed.from)
  }

  return { open, onFailure }
}

/** Has no messages, and only holds back those behind it. */
export function pauseSource(until: Promise<void>): Source {
  const next = (): Promise<IteratorResult<Item[]>> => until.then(() => ({ done: true, value: undefined }))
  return { open: () => ({ next }), onFailure: () => {} }
}
