import type { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { Delivery, Dispatcher } from '../delivery/dispatcher.js'
import type { Envelope, Sender } from '../delivery/envelope.js'
import type { Target } from '../delivery/target.js'

type HandOut = () => void

/** Whichever is known first of a commit with a note: that it succeeded, that the note came, or that it failed. */
type Doubt = 'committed' | 'noted' | HandOut

/**
 * A commit that is reported as failed may have been stored. The other nodes and the queues then have its messages, and
 * this node's clean sessions would miss them. A note to itself in the commit tells the node which it was.
 */
export class Doubts {
  readonly #store: Store
  readonly #cluster: Cluster
  readonly #dispatcher: Dispatcher
  readonly #open = new Map<number, Doubt>()
  readonly #handOuts = new WeakMap<Change, HandOut[]>()
  /** Each client's failed QoS 1 messages. It sends those again, so they need no note, but none may pass them. */
  readonly #unacknowledged = new WeakMap<Sender, HandOut[]>()
  #count = 0
  #outages = 0

  constructor(store: Store, cluster: Cluster, dispatcher: Dispatcher) {
    this.#store = store
    this.#cluster = cluster
    this.#dispatcher = dispatcher
    cluster.on<number>('stored', (id) => this.#learn(id, 'noted'))
    store.failed.listen(() => this.#outages++)
    store.keepFresh(async () => {
      const ids = [...this.#open.keys()]
      const forget = (): void => {
        for (const id of ids) this.#open.delete(id)
      }
      // A node that is cut off again tries after that.
      if (ids.length > 0) await cluster.caughtUp().then(forget, () => {})
    })
  }

  stage(change: Change, envelope: Envelope, { targets, route }: Delivery): void {
    if (envelope.qos === 0 || (!targets.some(isUnqueuedHere) && !route?.listeners.length)) return
    const handOut = (): void => this.#dispatcher.handOut(envelope, { targets, entries: [], route })
    const client = route && envelope.sender?.peer && envelope.sender
    if (!client) this.#note(change, handOut)
    else if (envelope.qos === 1) change.onFailure(() => append(this.#unacknowledged, client, handOut))
    else this.#noteBehindEarlier(change, client, handOut)
  }

  #noteBehindEarlier(change: Change, client: Sender, handOut: HandOut): void {
    let earlier: HandOut[] = []
    change.onFailure(() => {
      earlier = this.#unacknowledged.get(client)?.splice(0) ?? []
    })
    this.#note(change, () => {
      for (const each of [...earlier, handOut]) each()
    })
  }

  /** One note serves all of a change's messages. */
  #note(change: Change, handOut: HandOut): void {
    const handOuts = append(this.#handOuts, change, handOut)
    if (handOuts.length > 1) return
    const [id, outages] = [++this.#count, this.#outages]
    this.#cluster
      .tellWith(change, 'stored', id, this.#cluster.nodeId)
      .afterCommit(() => this.#learn(id, 'committed'))
      .onFailure(() => {
        // With no outage it was a version conflict, which is sure.
        if (!this.#store.outage && outages === this.#outages) return
        this.#learn(id, () => {
          for (const each of handOuts) each()
        })
      })
  }

  #learn(id: number, fact: Doubt): void {
    const known = this.#open.get(id)
    if (known === undefined) this.#open.set(id, fact)
    else if (known !== fact) this.#open.delete(id)
    if (known === 'noted' && typeof fact === 'function') fact()
    if (fact === 'noted' && typeof known === 'function') known()
  }
}

function append<Key extends object>(lists: WeakMap<Key, HandOut[]>, key: Key, handOut: HandOut): HandOut[] {
  const list = lists.get(key) ?? []
  list.push(handOut)
  lists.set(key, list)
  return list
}

function isUnqueuedHere({ session }: Target): boolean {
  return session.isHere && !session.queue
}
