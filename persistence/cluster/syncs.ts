import type { Signal } from '../../common/signal.js'
import { OTHER_NODES } from '../change.js'
import type { Store } from '../store.js'
import type { Membership } from './membership.js'
import type { Outgoing } from './outgoing.js'

/** How long each kind of round waits. A node that is silent is given up well within the longer time. */
const TIMEOUTS_MS = { own: 15_000, responsive: 2000, all: 15_000 }
/** The question, or the answer, may have been lost in an outage of the other node. */
const ASK_AGAIN_MS = 1000

type Circle = keyof typeof TIMEOUTS_MS

interface Round {
  onAnswer(nodeId: string): void
  end(isWhole: boolean): void
}

interface Parts {
  nodeId: string
  store: Store
  members: Membership
  outgoing: Outgoing
  /** Resolves once the news that has come so far has been acted on. */
  handled(): Promise<unknown>
  answering: Signal<[string]>
}

/** Finds out that nodes have read their mailboxes up to now, by a question that stands in line there. */
export class Syncs {
  readonly #parts: Parts
  readonly #rounds = new Map<number, Round>()
  readonly #next = new Map<Circle, Promise<boolean>>()
  #count = 0

  constructor(parts: Parts) {
    this.#parts = parts
    parts.members.left.listen((nodeId) => {
      for (const round of this.#rounds.values()) round.onAnswer(nodeId)
    })
    parts.members.lapsed.listen(() => this.endAll())
    parts.store.failed.listen(() => this.endAll())
  }

  /** Resolves with whether all of the circle answered. The callers of one turn of the event loop share a round. */
  ask(circle: Circle): Promise<boolean> {
    const next =
      this.#next.get(circle) ??
      new Promise(setImmediate).then(() => {
        this.#next.delete(circle)
        return this.#run(circle)
      })
    this.#next.set(circle, next)
    return next
  }

  async answer(id: number, asker: string): Promise<void> {
    const { store, outgoing, handled, answering } = this.#parts
    await handled()
    await store.settled()
    outgoing.hurry()
    answering.emit(asker)
    outgoing.add('synced', id, asker)
  }

  onAnswer(id: number, from: string): void {
    this.#rounds.get(id)?.onAnswer(from)
  }

  endAll(): void {
    for (const round of this.#rounds.values()) round.end(false)
  }

  async #run(circle: Circle): Promise<boolean> {
    const { nodeId, store, members, outgoing, handled } = this.#parts
    if ((store.outage && !store.isFull) || !members.isMember) return false
    const others = circle === 'own' ? [] : members[circle]
    const waiting = new Set([nodeId, ...others])
    const id = ++this.#count
    const ask = (): void => {
      if (others.some((other) => waiting.has(other))) outgoing.add('sync', id, OTHER_NODES)
      if (waiting.has(nodeId)) outgoing.add('synced', id, nodeId)
      outgoing.flush()
    }
    // In real time, as they bound a wait for the network.
    const repeats = setInterval(ask, ASK_AGAIN_MS)
    const timer = setTimeout(() => this.#rounds.get(id)?.end(false), TIMEOUTS_MS[circle])
    const isWhole = await new Promise<boolean>((end) => {
      const onAnswer = (from: string): void => {
        if (!waiting.delete(from) || waiting.size > 0) return
        if (circle === 'own') end(true)
        else void handled().then(() => end(true))
      }
      this.#rounds.set(id, { onAnswer, end })
      if (circle !== 'own') outgoing.hurry()
      ask()
    })
    clearInterval(repeats)
    clearTimeout(timer)
    this.#rounds.delete(id)
    return isWhole
  }
}
