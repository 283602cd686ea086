import { createHash } from 'node:crypto'
import type { Principals } from '../../../access/principals.js'
import type { BrokerPort, Message, Peer } from '../../../broker/port.js'
import { jsonBytes } from '../../../common/json.js'
import type { Signal } from '../../../common/signal.js'
import type { Change } from '../../../persistence/change.js'
import type { Command } from '../../../router/commands/command.js'
import { isOnOffer } from '../../../router/commands/lifecycle.js'
import type { Queues } from '../../../router/commands/queues.js'
import { loadDeviceValues } from '../../../router/devices/device-values.js'
import { LatestValues } from '../../../runtime/latest-values.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { JobDelivery } from './delivery.js'
import { aws, jobsTopic } from './dialect.js'
import { epochSeconds, execution, inPendingOrder, notifiedLists } from './documents.js'

const KINDS = ['notify', 'notify-next'] as const
type Kind = (typeof KINDS)[number]
/** For each topic, a mark of what was said last. */
type Marks = Partial<Record<Kind, string>>

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  queues: Queues
  offersChanged: Signal<[string]>
  delivery: JobDelivery
}

/** It changes when the topic has news: the set of pending jobs for one, and which is next for the other. */
function markOf(kind: Kind, pending: Command[]): string {
  if (kind === 'notify-next' || pending.length < 2) return pending[0]?.commandId ?? ''
  const ids = pending.map(({ commandId }) => commandId).sort()
  return createHash('sha256').update(ids.join()).digest('base64url')
}

/**
 * Tells of changes to a thing's pending jobs. Watchers are told by the commit, and the device by the node that it is
 * connected to. A resumed session is told how things stand now, in place of all that it has missed.
 */
export class JobNotifications {
  readonly #parts: Parts
  readonly #received: LatestValues<Marks>
  readonly #sent = new WeakMap<Peer, Marks>()
  readonly #due = new Set<string>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#received = new LatestValues(parts.runtime, 'job-notified')
  }

  async start(): Promise<void> {
    const { broker, principals, offersChanged } = this.#parts
    await loadDeviceValues(this.#received, principals)
    broker.listening.listen((peer) => this.#welcome(peer))
    offersChanged.listen((thing) => {
      if (this.#due.has(thing) || broker.peersOf(thing).length === 0) return
      this.#due.add(thing)
      // After the rest of the commit, whose reply goes first.
      queueMicrotask(() => this.#due.delete(thing) && this.#tell(thing))
    })
  }

  announce(change: Change, thing: string, offered: Command[], stillOffered: Command[]): void {
    const { broker } = this.#parts
    const [before, after] = [inPendingOrder(offered), inPendingOrder(stillOffered)]
    const [was, is] = [new Set(before), new Set(after)]
    const isQuiet = [...before, ...after].some((job) => was.has(job) !== is.has(job) && job.source?.reactionId)
    for (const kind of KINDS) {
      if (broker.hasAudience(jobsTopic(thing, kind)) && markOf(kind, before) !== markOf(kind, after))
        broker.stage(change, { ...this.#message(thing, kind, after), except: thing, isQuiet })
    }
  }

  /** As on AWS, a new subscription hears only of what comes after it. The device asks for the rest. */
  #welcome(peer: Peer): void {
    const thing = peer.info.principal.name
    if (this.#parts.principals.device(thing)?.dialect !== aws.name) return
    const sent = this.#marksOf(peer)
    for (const kind of KINDS) {
      const subscription = peer.listensTo(jobsTopic(thing, kind))
      if (!subscription || sent[kind] !== undefined) continue
      if (subscription === 'subscribed') this.#noteReceived(thing, kind, markOf(kind, this.#pending(thing)))
      sent[kind] = this.#received.get(thing)?.[kind] ?? ''
    }
    this.#tell(thing)
  }

  #tell(thing: string): void {
    const peers = this.#parts.broker.peersOf(thing)
    const pending = this.#pending(thing)
    for (const kind of KINDS) {
      const peer = this.#parts.broker.newestListener(thing, jobsTopic(thing, kind))
      const mark = markOf(kind, pending)
      if (peer && (this.#marksOf(peer)[kind] ?? '') !== mark) this.#send(peer, thing, kind, pending)
      for (const each of peers) this.#marksOf(each)[kind] = each.listensTo(jobsTopic(thing, kind)) && mark
    }
  }

  #send(peer: Peer, thing: string, kind: Kind, pending: Command[]): void {
    const { delivery } = this.#parts
    const next = kind === 'notify-next' ? pending[0] : undefined
    const message = { ...this.#message(thing, kind, pending), properties: delivery.properties(next, peer) }
    const onDelivered = (): void => this.#noteReceived(thing, kind, markOf(kind, pending))
    peer.send(message, { ...delivery.tracker(next?.attempts === 0 ? next : undefined), onDelivered })
  }

  #message(thing: string, kind: Kind, pending: Command[]): Message {
    const timestamp = epochSeconds(this.#parts.runtime.clock.now())
    const news =
      kind === 'notify' ? { jobs: notifiedLists(pending) } : { execution: pending[0] && execution(pending[0]) }
    return { topic: jobsTopic(thing, kind), payload: jsonBytes({ timestamp, ...news }), qos: 1 }
  }

  #pending(thing: string): Command[] {
    return inPendingOrder(this.#parts.queues.held(thing).filter(isOnOffer))
  }

  #marksOf(peer: Peer): Marks {
    const marks = this.#sent.get(peer) ?? {}
    this.#sent.set(peer, marks)
    return marks
  }

  #noteReceived(thing: string, kind: Kind, mark: string): void {
    const marks = this.#received.get(thing)
    if ((marks?.[kind] ?? '') !== mark) this.#received.set(thing, { ...marks, [kind]: mark })
  }
}
