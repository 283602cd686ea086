import type { Sequence } from '../../common/ids.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Message, Principal } from '../port.js'
import { isWorthSharing } from '../sessions/payloads.js'
import type { QueueSpace } from '../sessions/queue-space.js'
import { payloadKey, type QueueEntry } from '../sessions/session-keys.js'
import { type Envelope, envelopeOf, lower, packEnvelope } from './envelope.js'
import { RetainedMessages } from './retained.js'
import type { Route, Routes, Target } from './routes.js'

interface Parts {
  runtime: Runtime
  routes: Routes
  sequence: Sequence
  space: QueueSpace
}

/** Takes a message to its subscribers: first into the store where that is due, then to the connected ones. */
export class Dispatcher {
  readonly messages = { in: 0, out: 0 }
  /** Passes a message on to other nodes, with the keys under which it was queued, by client id. */
  relay: ((envelope: Envelope, queued: [string, string][]) => void) | undefined
  readonly routes: Routes
  readonly sequence: Sequence
  readonly retained: RetainedMessages
  readonly space: QueueSpace
  readonly #runtime: Runtime
  readonly #onFailure: (error: unknown) => void

  constructor({ runtime, routes, sequence, space }: Parts) {
    this.#onFailure = (err) => runtime.log.warn({ err }, 'The router could not act on a message')
    this.routes = routes
    this.sequence = sequence
    this.retained = new RetainedMessages(runtime)
    this.space = space
    this.#runtime = runtime
  }

  needsStoring(envelope: Envelope, route: Route): boolean {
    return envelope.retain || (envelope.qos > 0 && route.reachesQueue)
  }

  /** For a message that needs no storing. */
  deliver(envelope: Envelope, { targets }: Route): void {
    this.relay?.(envelope, [])
    for (const target of targets) {
      if (isFor(target, envelope)) target.session.recipient?.send(envelope, lower(envelope.qos, target.qos))
    }
  }

  /** Messages are delivered in the order of their commits, which is what keeps each publisher's in order. */
  stage(change: Change, envelope: Envelope, route: Route): void {
    if (envelope.retain) this.retained.stage(change, envelope)
    const entries = envelope.qos > 0 && route.reachesQueue ? this.#enqueue(change, envelope, route) : []
    change.afterCommit(() => {
      this.relay?.(
        envelope,
        route.targets.flatMap(({ session }, index): [string, string][] => {
          const entry = entries[index]
          return entry ? [[session.record.clientId, entry.key]] : []
        }),
      )
      this.handOut(envelope, route, entries)
    })
  }

  /** Delivers a message that has been stored. `entries` go with the route's targets. */
  handOut(envelope: Envelope, route: Route, entries: (QueueEntry | undefined)[]): void {
    const isRouteOld = route.generation !== this.routes.generation
    route.targets.forEach((target, index) => {
      const { session } = target
      const entry = entries[index]
      const qos = entry?.qos ?? lower(envelope.qos, target.qos)
      if (!isFor(target, envelope) || (qos > 0 && session.queue && !entry)) return
      if (isRouteOld && !session.rights.maySubscribe(envelope.topic)) {
        if (entry) session.queue?.remove(entry)
      } else {
        session.recipient?.send(envelope, qos, entry)
      }
    })
  }

  /** Stages a message that does not come through a client's inbox. */
  announce(change: Change, message: Message, sender?: Principal): void {
    const route = this.routes.of(message.topic)
    this.stage(change, envelopeOf(message, route.topicBytes, sender), route)
    if (route.observers.length === 0 || message.isQuiet) return
    change.afterCommit(() => {
      for (const observer of route.observers) observer({ ...message, sender }).catch(this.#onFailure)
    })
  }

  async offer({ topic, payload, isQuiet }: Message, sender: Principal): Promise<void> {
    const request = { topic, payload, sender, isQuiet, settleWith: (): void => {} }
    await Promise.all(this.routes.of(topic).interceptors.map((interceptor) => interceptor(request)))
  }

  /** A will has no sender left to acknowledge, so the router acts on it after the commit. */
  announceWill(change: Change, will: Message, sender: Principal): void {
    const isEchoPrevented = this.routes.of(will.topic).isEchoPrevented
    this.announce(change, isEchoPrevented ? { ...will, retain: false, except: sender.name } : will, sender)
    change.afterCommit(() => this.offer(will, sender).catch(this.#onFailure))
  }

  #enqueue(change: Change, envelope: Envelope, { targets }: Route): (QueueEntry | undefined)[] {
    const packed = packEnvelope(envelope)
    const readers = targets.filter((target) => target.qos > 0 && target.session.queue && isFor(target, envelope))
    const payloadId = isWorthSharing(packed.length, readers.length) ? this.#runtime.ids.next() : undefined
    const message = { packed, sequence: this.sequence.next(), payloadId }
    if (this.space.isTightFor(packed.length * readers.length)) readers.sort(mostRecentlyUsedFirst)
    const entries = new Map<Target, QueueEntry>()
    for (const target of readers) {
      const entry = target.session.enqueue(change, message, lower(envelope.qos, target.qos), false)
      if (entry) entries.set(target, entry)
    }
    if (payloadId && entries.size > 0) change.put(payloadKey(payloadId), packed)
    return targets.map((target) => entries.get(target))
  }
}

function mostRecentlyUsedFirst({ session: a }: Target, { session: b }: Target): number {
  return (b.record.idleSince ?? Number.MAX_SAFE_INTEGER) - (a.record.idleSince ?? Number.MAX_SAFE_INTEGER)
}

function isFor({ session }: Target, { except }: Envelope): boolean {
  return except === undefined || except !== session.record.principal.name
}
