import type { Sequence } from '../../common/ids.js'
import type { Log } from '../../common/log.js'
import type { Change } from '../../persistence/change.js'
import type { Message, Principal } from '../port.js'
import type { QueueEntry } from '../sessions/session-keys.js'
import { type Envelope, envelopeOf, lower, packEnvelope } from './envelope.js'
import { retain } from './retained.js'
import type { Route, Routes, Target } from './routes.js'

/** Takes a message to its subscribers: first into the store where that is due, then to the connected ones. */
export class Exchange {
  readonly messages = { in: 0, out: 0 }
  /** Passes a message on to other nodes, with the keys under which it was queued, by client id. */
  relay: ((envelope: Envelope, queued: [string, string][]) => void) | undefined
  readonly routes: Routes
  readonly sequence: Sequence
  readonly #onFailure: (error: unknown) => void

  constructor({ routes, sequence, log }: { routes: Routes; sequence: Sequence; log: Log }) {
    this.#onFailure = (err) => log.warn({ err }, 'The router could not act on a message')
    this.routes = routes
    this.sequence = sequence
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
    if (envelope.retain) retain(change, envelope)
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
    this.stage(change, envelopeOf(message, route.topicBytes), route)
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
    const sequence = this.sequence.next()
    return targets.map((target) => {
      if (target.qos === 0 || !target.session.queue || !isFor(target, envelope)) return undefined
      return target.session.enqueue(change, packed, sequence, lower(envelope.qos, target.qos), false)
    })
  }
}

function isFor({ session }: Target, { except }: Envelope): boolean {
  return except === undefined || except !== session.record.principal.name
}
