import { SECOND } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { Change } from '../persistence/change.js'
import { FeedChannel } from '../runtime/feed-channel.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Membership } from './membership.js'
import type { Notices } from './notices.js'

/** For a node that writes and yet does not answer. One that is silent is given up, which ends the wait for it. */
const GRACE_MS = 10 * SECOND

interface Waiter {
  /** Of the ping. */
  id: number
  nodes: readonly string[]
  skipsSilent: boolean
  end(error?: Error): void
}

/** Finds out that other nodes have applied their feeds up to now, by a ping that stands in line there. */
export class Barriers {
  readonly #runtime: Runtime
  readonly #members: Membership
  readonly #notices: Notices
  readonly #timeoutMs: number
  readonly #pings: FeedChannel<number>
  readonly #pongs: FeedChannel<number>
  /** By node, the last ping that it has answered. */
  readonly #answered = new Map<string, number>()
  readonly #waiters = new Set<Waiter>()
  /** What this node has still to do about the events that it has had. */
  readonly #unfinished = new Set<Promise<unknown>>()
  /** The callers of one turn of the event loop share their pings. */
  #round: { nodes: Set<string>; sent: Promise<number> } | undefined
  #count = 0

  constructor(runtime: Runtime, members: Membership, notices: Notices, nodeTimeoutSeconds: number) {
    this.#runtime = runtime
    this.#members = members
    this.#notices = notices
    this.#timeoutMs = nodeTimeoutSeconds * SECOND + GRACE_MS
    this.#pings = new FeedChannel(runtime, 'ping')
    this.#pongs = new FeedChannel(runtime, 'pong')
    this.#pings.listen((id, { from }) => void this.#answer(id, from))
    this.#pongs.listen((id, { from = '' }) => this.#note(from, id))
    // A node that joins again reads all that was stored before.
    members.changed.listen((node) => this.#note(node, this.#count))
    members.polled.listen(() => this.#review())
  }

  async wait(nodes: readonly string[], skipsSilent: boolean): Promise<void> {
    if (!this.#round) {
      const all = new Set<string>()
      this.#round = { nodes: all, sent: new Promise(setImmediate).then(() => this.#ping(all)) }
    }
    for (const node of nodes) this.#round.nodes.add(node)
    const id = await this.#round.sent
    await new Promise<void>((resolve, reject) => {
      const end = (error?: Error): void => {
        clearTimeout(timer)
        this.#waiters.delete(waiter)
        if (error) reject(error)
        else resolve()
      }
      const waiter = { id, nodes, skipsSilent, end }
      // In real time, as it bounds a wait for the network.
      const timer = setTimeout(
        () => end(new Refusal('store_unavailable', 'Another node does not answer')),
        this.#timeoutMs,
      )
      this.#waiters.add(waiter)
      if (this.#isOver(waiter)) end()
    })
  }

  failAll(cause: Error): void {
    for (const { end } of this.#waiters) end(cause)
  }

  /** This node answers no ping before the work has ended. */
  finishFirst(work: Promise<unknown>): void {
    const finished: Promise<unknown> = work
      .catch((err) => this.#runtime.log.error({ err }, "Could not act on another node's change"))
      .then(() => this.#unfinished.delete(finished))
    this.#unfinished.add(finished)
  }

  async #ping(nodes: Set<string>): Promise<number> {
    const id = ++this.#count
    this.#round = undefined
    // Even with nobody to ask, Redis must show that this node is still a member.
    await this.#runtime.store.commit(this.#behindNotices(this.#pings, id, nodes.size > 0 ? nodes : ['']))
    return id
  }

  #behindNotices(channel: FeedChannel<number>, id: number, nodes: Iterable<string | undefined>): Change {
    const change = new Change()
    // A deletion on a full Redis waits for the other nodes too.
    change.mayUseReserve = true
    for (const node of nodes) channel.post(change, id, { node })
    this.#notices.flushAll()
    return change
  }

  async #answer(id: number, asker: string | undefined): Promise<void> {
    const { store } = this.#runtime
    // A commit that fails here leaves more to do.
    await store.settled()
    await Promise.all(this.#unfinished)
    store.commitInBackground(this.#behindNotices(this.#pongs, id, [asker]))
  }

  #note(node: string, id: number): void {
    this.#answered.set(node, Math.max(id, this.#answered.get(node) ?? 0))
    this.#review()
  }

  #review(): void {
    for (const waiter of this.#waiters) if (this.#isOver(waiter)) waiter.end()
  }

  #isOver({ id, nodes, skipsSilent }: Waiter): boolean {
    const members = this.#members
    const isAwaited = (node: string): boolean =>
      members.others.includes(node) && (!skipsSilent || members.isResponsive(node))
    return nodes.every((node) => (this.#answered.get(node) ?? 0) >= id || !isAwaited(node))
  }
}
