import type { BrokerParts } from '../../broker/broker.js'
import type { Envelope } from '../../broker/delivery/envelope.js'
import { entryOfKey, type QueueEntry } from '../../broker/sessions/session-keys.js'
import type { MessageTaker } from '../cluster.js'
import { type Chosen, type Orders, unpackForwarded } from './forwarded.js'

/** A backlog comes faster than any publisher sends. For a subscriber that falls behind, it is slowed to 20 MB a second. */
const SLOWED_BYTES_PER_MS = 20_000
/** Even when nobody is behind, sockets get a turn after some megabytes. */
const FASTEST_BYTES_PER_MS = 1_000_000

/** Gives the messages that other nodes have taken to this node's subscribers. */
export class Arrivals implements MessageTaker {
  readonly #parts: BrokerParts

  constructor(parts: BrokerParts) {
    this.#parts = parts
  }

  take(bytes: Buffer): number {
    const [envelope, { queued, chosen, isHandOver, isSpare }] = unpackForwarded(bytes)
    if (isSpare) return 0
    let isBehind = !isHandOver && this.#handOutToSubscribers(envelope, queued)
    for (const member of chosen ?? []) isBehind = this.#handOutToMember(envelope, member) || isBehind
    return bytes.length / (isBehind ? SLOWED_BYTES_PER_MS : FASTEST_BYTES_PER_MS)
  }

  /** Persistent sessions get theirs from the store. */
  missed(count: number): void {
    const { runtime, connections } = this.#parts
    const cause = 'this node fell too far behind (SIGNALBOX_MAX_NODE_BACKLOG_BYTES)'
    runtime.drops.record(
      'cluster_gap',
      { count },
      `Clean sessions may have missed other nodes' messages: ${cause}`,
      count,
    )
    for (const { active } of connections) {
      if (!active?.session.queue) continue
      active.catchUp(true)
      active.session.queue.correctCount().catch(() => {})
    }
  }

  /** This and the next return whether a subscriber is behind. */
  #handOutToSubscribers(envelope: Envelope, queued: Orders['queued']): boolean {
    const { dispatcher, sessions } = this.#parts
    const route = dispatcher.routes.of(envelope.topic)
    const { targets } = route
    const unclaimed = queued && new Map(queued.map(([clientId, key]) => [clientId, this.#count(clientId, key)]))
    const entries = (unclaimed ? targets : []).map(({ session: { queue, record } }) => {
      const entry = queue && unclaimed?.get(record.clientId)
      if (entry) unclaimed?.delete(record.clientId)
      return entry
    })
    // These came just before a SUBACK or after an UNSUBSCRIBE. Left in the queue, they would arrive at the next login.
    for (const [clientId, entry] of unclaimed ?? []) {
      const session = sessions.stored(clientId)
      if (entry && session?.recipient) session.queue?.remove(entry)
    }
    dispatcher.handOut(envelope, { targets, entries, route })
    return targets.some(({ session }) => session.recipient?.isBehind)
  }

  #handOutToMember(envelope: Envelope, { group, sessionId, clientId, key }: Chosen): boolean {
    const { dispatcher, sessions } = this.#parts
    const member = dispatcher.routes.groups.get(group)?.members.get(sessionId)
    const entry = key === undefined ? undefined : this.#count(clientId, key)
    if (member) dispatcher.handOut(envelope, { targets: [member], entries: [entry], route: undefined })
    else if (entry) sessions.stored(clientId)?.recipient?.send(envelope, entry.qos, entry, undefined)
    else if (key === undefined) dispatcher.handOver(envelope, group)
    return member?.session.recipient?.isBehind === true
  }

  #count(clientId: string, key: string): QueueEntry | undefined {
    const entry = entryOfKey(key)
    const queue = this.#parts.sessions.stored(clientId)?.queue
    if (!queue?.holds(key)) return undefined
    queue.adjust(1, entry.size)
    return entry
  }
}
