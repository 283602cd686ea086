import type { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { Delivery, Dispatcher } from '../delivery/dispatcher.js'
import type { Envelope } from '../delivery/envelope.js'
import type { Target } from '../delivery/target.js'

interface Doubt {
  handOut(): void
  hasFailed: boolean
  isStored: boolean
}

/**
 * A commit that is reported as failed may have been stored. The repeat of a QoS 2 message is then acknowledged and sent
 * to nobody, so this node's clean sessions would miss it. A note to itself in the commit tells the node which it was.
 */
export class Doubts {
  readonly #cluster: Cluster
  readonly #dispatcher: Dispatcher
  readonly #open = new Map<number, Doubt>()
  #count = 0

  constructor(store: Store, cluster: Cluster, dispatcher: Dispatcher) {
    this.#cluster = cluster
    this.#dispatcher = dispatcher
    cluster.on<number>('stored', (id) => this.#learn(id, 'isStored'))
    store.keepFresh(async () => {
      const failed = [...this.#open].filter(([, { hasFailed }]) => hasFailed)
      if (failed.length > 0) await cluster.caughtUp()
      for (const [id] of failed) this.#open.delete(id)
    })
  }

  stage(change: Change, envelope: Envelope, { targets, route }: Delivery): void {
    if (!targets.some(isUnqueuedHere) && !route?.listeners.length) return
    const id = ++this.#count
    const handOut = (): void => this.#dispatcher.handOut(envelope, { targets, entries: [], route })
    this.#open.set(id, { handOut, hasFailed: false, isStored: false })
    this.#cluster
      .tellWith(change, 'stored', id, this.#cluster.nodeId)
      .afterCommit(() => this.#open.delete(id))
      .onFailure(() => this.#learn(id, 'hasFailed'))
  }

  #learn(id: number, fact: 'hasFailed' | 'isStored'): void {
    const doubt = this.#open.get(id)
    if (!doubt) return
    doubt[fact] = true
    if (!doubt.hasFailed || !doubt.isStored) return
    this.#open.delete(id)
    doubt.handOut()
  }
}

function isUnqueuedHere({ session }: Target): boolean {
  return session.isHere && !session.queue
}
