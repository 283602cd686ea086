import { shorten } from '../../common/text.js'
import type { MessageTaker } from '../../persistence/cluster/cluster.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { Envelope } from '../delivery/envelope.js'
import { entryOfKey, type QueueEntry } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'
import { type Chosen, type Orders, unpackForwarded } from './forwarded.js'

/** A backlog comes faster than any publisher sends. For a subscriber that falls behind, it is slowed to 20 MB a second. */
const SLOWED_BYTES_PER_MS = 20_000
/** Even when nobody is behind, sockets get a turn after some megabytes. */
const FASTEST_BYTES_PER_MS = 1_000_000

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  sessions: Sessions
}

/** Gives the messages that other nodes have taken to this node's subscribers. */
export class Arrivals implements MessageTaker {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  take(bytes: Buffer): number {
    const [envelope, { queued, chosen, isHandOver, isSpare }] = unpackForwarded(bytes)
    if (isSpare) return 0
    let isBehind = !isHandOver && this.#handOutToSubscribers(envelope, queued)
    for (const member of chosen ?? []) isBehind = this.#handOutToMember(envelope, member) || isBehind
    return bytes.length / (isBehind ? SLOWED_BYTES_PER_MS : FASTEST_BYTES_PER_MS)
  }

  /** A queue keeps its messages, and a clean session has ended with its node. But a group has other members. */
  salvage(bytes: Buffer): void {
    const { runtime, dispatcher } = this.#parts
    const [envelope, { chosen = [] }] = unpackForwarded(bytes)
    for (const { group, qos, key } of chosen) {
      if (key !== undefined) continue
      if (qos === 1) dispatcher.handOver(envelope, group)
      if (qos < 2) continue
      // [MQTT-4.8.2-5]
      const message =
        "A group's QoS 2 message may be lost: its member's node has died, and no other member may be sent it"
      runtime.drops.record('cluster_message_lost', { topic: shorten(envelope.topic) }, message)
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
    this.#parts.dispatcher.sequence.observe(entry.sequence)
    if (!queue?.holds(key)) return undefined
    queue.adjust(1, entry.size)
    return entry
  }
}
