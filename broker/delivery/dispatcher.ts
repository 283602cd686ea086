import type { Sequence } from '../../common/ids.js'
import { SmallMap } from '../../common/small-map.js'
import { shorten } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Message, Principal } from '../port.js'
import { isWorthSharing } from '../sessions/payloads.js'
import type { QueueSpace } from '../sessions/queue-space.js'
import { payloadKey, type QueueEntry } from '../sessions/session-keys.js'
import { type Envelope, envelopeOf, lower, packEnvelope, type Sender } from './envelope.js'
import { RetainedMessages } from './retained.js'
import type { Route, Routes } from './routes.js'
import { isFor, type Target } from './target.js'
import type { Watchers } from './watchers.js'

interface Parts {
  runtime: Runtime
  routes: Routes
  sequence: Sequence
  space: QueueSpace
  watchers: Watchers
}

/** Who gets one message. `entries` are its places in their queues, in the order of the targets. */
export interface Delivery {
  targets: readonly Target[]
  entries: readonly (QueueEntry | undefined)[]
  /** Absent when the message only passes from one member of a group to another. */
  route: Route | undefined
}

/** The other nodes of a cluster. */
export interface OtherNodes {
  needsCommit(route: Route): boolean
  /** Passes a message on with the change, if another node has a subscriber for it. */
  stage(change: Change, envelope: Envelope, delivery: Delivery): void
  /** The same for a message that needs no commit. Returns what its sender must wait for, if anything. */
  pass(envelope: Envelope, delivery: Delivery): Promise<void> | undefined
}

const NO_ENTRIES: readonly never[] = []

/** Takes a message to its subscribers: first into the store where that is due, then to the connected ones. */
export class Dispatcher {
  readonly messages = { in: 0, out: 0 }
  otherNodes: OtherNodes | undefined
  readonly routes: Routes
  readonly sequence: Sequence
  readonly retained: RetainedMessages
  readonly space: QueueSpace
  readonly watchers: Watchers
  readonly #runtime: Runtime
  readonly #onFailure: (error: unknown) => void

  constructor({ runtime, routes, sequence, space, watchers }: Parts) {
    this.#onFailure = (err) => runtime.log.warn({ err }, 'The router could not act on a message')
    this.routes = routes
    this.sequence = sequence
    this.retained = new RetainedMessages(runtime, sequence)
    this.space = space
    this.watchers = watchers
    this.#runtime = runtime
  }

  hasAudience(topic: string): boolean {
    return this.watchers.hearsPublished || this.routes.hasAudience(topic)
  }

  /** Whether it must be stored before it is delivered. */
  needsStoring(envelope: Envelope, route: Route): boolean {
    if (envelope.qos === 0) return false
    return envelope.retain === true || route.reachesQueue || this.otherNodes?.needsCommit(route) === true
  }

  /** For a message that need not be stored first. Returns what its sender must wait for, if anything. */
  deliver(envelope: Envelope, route: Route): Promise<void> | undefined {
    const kept = envelope.retain ? this.retained.keep(envelope) : undefined
    const delivery = { targets: this.routes.targetsFor(envelope, route), entries: NO_ENTRIES, route }
    const passed = this.otherNodes?.pass(envelope, delivery)
    this.#publish(envelope, delivery)
    return passed ?? kept
  }

  /** Messages are delivered in the order of their commits, which is what keeps each publisher's in order. */
  stage(change: Change, envelope: Envelope, route: Route): void {
    if (envelope.retain) this.retained.stage(change, envelope)
    const targets = this.routes.targetsFor(envelope, route)
    const entries = envelope.qos > 0 && route.reachesQueue ? this.#enqueue(change, envelope, targets) : NO_ENTRIES
    this.#stageDelivery(change, envelope, { targets, entries, route })
  }

  /** Gives this node's subscribers a message that has been stored, where that was due. */
  handOut(envelope: Envelope, { targets, entries, route }: Delivery): void {
    const mayBeOutdated = !route || !this.routes.isCurrent(route)
    for (let index = 0; index < targets.length; index++) {
      const target = targets[index] as Target
      const { session } = target
      const entry = index < entries.length ? entries[index] : undefined
      const qos = entry?.qos ?? lower(envelope.qos, target.qos)
      if (!isFor(target, envelope) || (qos > 0 && session.queue && !entry)) continue
      if (mayBeOutdated && !session.rights.mayReceive(envelope.topic)) {
        if (entry) session.queue?.remove(entry)
      } else if (session.recipient) {
        session.recipient.send(envelope, qos, entry, target)
      } else if (target.group && !session.queue && !session.isConnected) {
        this.handOver(envelope, target.group)
      }
    }
    if (route) for (const listener of route.listeners) listener(envelope)
  }

  /** Gives a group's message to another member, since the one that had it has gone. */
  handOver(envelope: Envelope, group: string): void {
    const change = new Change()
    this.stageHandOver(change, envelope, group)
    this.#runtime.store.commitInBackground(change)
  }

  stageHandOver(change: Change, envelope: Envelope, group: string): void {
    const member = this.routes.groups.get(group)?.next(envelope)
    if (!member) {
      const message = 'Dropped a message of a shared subscription, which has no member left to take it'
      this.#runtime.drops.record('group_empty', { topic: shorten(envelope.topic) }, message)
      return
    }
    const targets = [member]
    const entries = envelope.qos > 0 ? this.#enqueue(change, envelope, targets) : NO_ENTRIES
    this.#stageDelivery(change, envelope, { targets, entries, route: undefined })
  }

  /** Stages a message that does not come through a client's inbox. */
  announce(change: Change, message: Message, sender?: Sender): void {
    const route = this.routes.of(message.topic)
    const now = message.properties ? this.#runtime.clock.now() : 0
    const writes = change.writes.length
    this.stage(change, envelopeOf(message, now, route.topicBytes, sender), route)
    if (!message.isQuiet)
      for (const observer of route.observers) observer.stage(change, { ...message, sender: sender?.principal })
    // What is stored for a subscriber is owed to it.
    if (change.writes.length > writes) change.isLazy = false
  }

  async offer({ topic, payload, isQuiet, properties }: Message, sender: Principal): Promise<void> {
    const request = { topic, payload, sender, properties, isQuiet, settleWith: (): void => {} }
    await Promise.all(this.routes.of(topic).interceptors.map((interceptor) => interceptor(request)))
  }

  /** A will has no sender left to acknowledge, so the router acts on it after the commit. */
  announceWill(change: Change, will: Message, sender: Sender): void {
    const isEchoPrevented = this.routes.of(will.topic).isEchoPrevented
    this.announce(change, isEchoPrevented ? { ...will, retain: false, except: sender.principal.name } : will, sender)
    change.afterCommit(() => this.offer(will, sender.principal).catch(this.#onFailure))
  }

  #stageDelivery(change: Change, envelope: Envelope, delivery: Delivery): void {
    change.afterCommit(() => this.#publish(envelope, delivery))
    this.otherNodes?.stage(change, envelope, delivery)
  }

  #publish(envelope: Envelope, delivery: Delivery): void {
    this.handOut(envelope, delivery)
    if (delivery.route && this.watchers.hearsPublished) this.watchers.published(envelope)
  }

  #enqueue(change: Change, envelope: Envelope, targets: readonly Target[]): (QueueEntry | undefined)[] {
    const packed = packEnvelope(envelope)
    const readers = targets.filter((target) => target.qos > 0 && target.session.queue && isFor(target, envelope))
    const payloadId = isWorthSharing(packed.length, readers.length) ? this.#runtime.ids.next() : undefined
    const message = { packed, sequence: this.sequence.next(), payloadId, expiresAt: envelope.expiresAt }
    if (this.space.isTightFor(packed.length * readers.length)) readers.sort(mostRecentlyUsedFirst)
    const entries = new SmallMap<Target, QueueEntry>()
    for (const target of readers) {
      const retain = target.retainAsPublished && envelope.retain === true
      const entry = target.session.enqueue(change, message, {
        qos: lower(envelope.qos, target.qos),
        retain,
        group: target.group,
        slot: this.otherNodes && !target.session.isHere ? this.#runtime.nodes.slot : undefined,
      })
      if (entry) entries.set(target, entry)
    }
    if (payloadId && entries.size > 0) change.put(payloadKey(payloadId), packed)
    return targets.map((target) => entries.get(target))
  }
}

function mostRecentlyUsedFirst({ session: a }: Target, { session: b }: Target): number {
  return (b.record.idleSince ?? Number.MAX_SAFE_INTEGER) - (a.record.idleSince ?? Number.MAX_SAFE_INTEGER)
}
