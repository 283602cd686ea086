import { setTimeout as sleep } from 'node:timers/promises'
import type { Clock } from '../../common/clock.js'
import type { Drops } from '../../common/drops.js'
import { isRefusal, messageOf, Refusal, SetupError } from '../../common/errors.js'
import type { Limits } from '../../common/limits.js'
import type { Log } from '../../common/log.js'
import { Signal } from '../../common/signal.js'
import { type Change, OTHER_NODES } from '../change.js'
import type { Mailbox, Parcel } from '../redis/mailbox.js'
import type { Store } from '../store.js'
import { framesOf, messageFrame, newsFrame } from './frames.js'
import { Membership, type SharedSettings } from './membership.js'
import { Outgoing } from './outgoing.js'
import { Syncs } from './syncs.js'

const RETRY_MS = 200
const SHORTEST_PAUSE_MS = 2
/** Waiting for the store after each parcel would make a busy group's messages many seconds late. */
const SALVAGE_STEP_BYTES = 1024 * 1024

type Handler = (news: never, from: string) => unknown

/** The broker's side of the messages that pass between nodes. */
export interface MessageTaker {
  /** Returns for how many milliseconds the next one should wait, to let subscribers catch up. */
  take(message: Buffer): number
  /** For one that was sent to a node which has left, and may not have reached its clients. */
  salvage(message: Buffer): void
}

interface Parts {
  nodeId: string
  mailbox: Mailbox
  store: Store
  clock: Clock
  log: Log
  drops: Drops
  limits: Limits
  settings: SharedSettings
}

/**
 * How nodes on one Redis pass on messages and keep each other's memory fresh. News only says where to look: the store
 * and its version checks decide, and whenever news may have been lost, every cache is read again.
 */
export class Cluster {
  readonly nodeId: string
  readonly members: Membership
  /** Fires after a gap in the mailbox, before anything that follows it is taken. */
  readonly gapEnded = new Signal()
  /** Fires with the id of a node whose sync is being answered. What it is told now comes before the answer. */
  readonly answering = new Signal<[string]>()
  messages: MessageTaker | undefined
  readonly #parts: Parts
  readonly #outgoing: Outgoing
  readonly #syncs: Syncs
  readonly #handlers = new Map<string, Handler>()
  readonly #handling = new Set<Promise<unknown>>()
  #confirming: Promise<void> | undefined
  #pauseMs = 0
  #lapses = 0
  #isRejoining = false
  #isReloadPlanned = false
  #owesGap = false
  #isInGap = false
  #isStopped = false

  constructor(parts: Parts) {
    const { nodeId, store, drops } = parts
    this.#parts = parts
    this.nodeId = nodeId
    this.members = new Membership({ ...parts, tellWith: (change, kind, news) => this.tellWith(change, kind, news) })
    this.#outgoing = new Outgoing(store, (cause) => {
      drops.record('cluster_news_lost', { cause: messageOf(cause) }, 'Could not tell the other nodes of some changes')
    })
    const handled = (): Promise<unknown> => Promise.all(this.#handling)
    this.#syncs = new Syncs({
      nodeId,
      store,
      members: this.members,
      outgoing: this.#outgoing,
      handled,
      answering: this.answering,
    })
  }

  async start(): Promise<void> {
    const { mailbox, store, log } = this.#parts
    const { members } = this
    this.on('hello', (_, from) => members.welcome(from))
    this.on<string>('goodbye', (nodeId) => members.forget(nodeId))
    this.on('gap', () => this.#reloadSoon())
    this.on<number>('sync', (id, from) => void this.#syncs.answer(id, from))
    this.on<number>('synced', (id, from) => this.#syncs.onAnswer(id, from))
    members.left.listen((node) => {
      log.warn({ node }, 'Another node has left the cluster; its work is being taken over')
      store.recovered.emit()
      if (members.isLeader) this.#salvage(node).catch((error) => this.#salvageFailed(error))
    })
    members.lapsed.listen(() => {
      this.#lapses++
      this.#isRejoining = true
    })
    members.rejoined.listen(() => void this.#rejoin())
    // A commit that was reported as failed may have been stored, and then nobody has been told of it.
    store.failed.listen(() => {
      this.#owesGap = true
    })
    store.recovered.listen(() => {
      if (!this.#owesGap || store.outage) return
      this.#owesGap = false
      this.tell('gap', null)
    })
    await mailbox
      .listen({ take: (parcel) => this.#take(parcel), onGap: (bytes) => this.#onGap(bytes) })
      .catch((error) => {
        throw new SetupError(`Cannot use Redis's streams: ${messageOf(error)}`)
      })
    await members.start()
    await this.sync()
  }

  async stop(): Promise<void> {
    // What is still on its way to a group's member here goes to another.
    await this.sync()
    this.#outgoing.stop()
    await this.members.stop()
    this.#isStopped = true
    this.#syncs.endAll()
    this.#parts.mailbox.close()
  }

  /** Why this node may take no client, from when the others give it up until it has read all that it missed. */
  get refusal(): Refusal | undefined {
    return this.#isRejoining ? new Refusal('store_unavailable', 'This node is joining its cluster again') : undefined
  }

  /**
   * For what goes by this node's copy of users and rights. It is `undefined` while the others surely wait for this node
   * before they answer a change to those. Else it finds that out, and rejects if it cannot.
   */
  confirmInTouch(): Promise<void> | undefined {
    if (this.#isRejoining) return Promise.reject(this.refusal)
    if (this.#confirming || this.members.holdsLease) return this.#confirming
    this.#confirming = this.caughtUp().finally(() => {
      this.#confirming = undefined
    })
    return this.#confirming
  }

  /** Tells the other nodes, or one of them, in the order of the calls. */
  tell(kind: string, news: unknown, to = OTHER_NODES): void {
    this.#outgoing.add(kind, news, to)
  }

  /** Tells in the same commit as the change, so that no outage or death can come between the two. */
  tellWith(change: Change, kind: string, news: unknown, to = OTHER_NODES): Change {
    return change.post(to, newsFrame([[kind, news]]))
  }

  /** For what changes often: tells what `read` gives, unless that is `undefined`, a moment later or at the next sync. */
  tellSoon(kind: string, about: string, read: () => unknown): void {
    this.#outgoing.addSoon(kind, about, read)
  }

  /** Has the change bring a message to one node. */
  post(change: Change, to: string, parts: Buffer[]): void {
    change.post(to, messageFrame(parts))
  }

  /** A handler that fails because the store is away is called again. */
  on<News>(kind: string, handler: (news: News, from: string) => unknown): void {
    this.#handlers.set(kind, handler)
  }

  /** Makes a signal fire on every node, or on some. */
  mirror<Args extends unknown[]>(kind: string, signal: Signal<Args>, to?: (args: Args) => Iterable<string>): void {
    let isEcho = false
    signal.listen((...args) => {
      if (!isEcho) for (const nodeId of to?.(args) ?? [OTHER_NODES]) this.tell(kind, args, nodeId)
    })
    this.on<Args>(kind, (args) => {
      isEcho = true
      try {
        signal.emit(...args)
      } finally {
        isEcho = false
      }
    })
  }

  /**
   * Resolves once the other nodes have acted on all that this one has told them, and this one on all that they have
   * stored so far. It never fails: a node that does not answer in time is left to catch up.
   */
  async sync(): Promise<void> {
    await this.#syncs.ask('responsive')
  }

  /** Like `sync`, but waits for each node until it answers or is given up. It is false if this node is cut off. */
  agree(): Promise<boolean> {
    return this.#syncs.ask('all')
  }

  /** Like `agree`, for what must not be acknowledged without it. */
  async agreeOrRefuse(): Promise<void> {
    if (!(await this.agree())) throw this.#unreachable()
  }

  /** Resolves once this node has handed out all messages that have been stored for it so far. */
  async caughtUp(): Promise<void> {
    if (!(await this.#syncs.ask('own'))) throw this.#unreachable()
  }

  #unreachable(): Refusal {
    return this.#parts.store.outage ?? new Refusal('store_unavailable', 'The other nodes cannot be reached')
  }

  async #take({ from, bytes }: Parcel): Promise<void> {
    if (this.#isInGap && bytes.length > 0) {
      this.#isInGap = false
      this.gapEnded.emit()
    }
    for (const { items, message } of framesOf(bytes)) {
      if (this.#isStopped) return
      if (items) for (const [kind, news] of items) this.#handle(kind, news, from)
      else this.#takeMessage(message)
      if (this.#pauseMs < SHORTEST_PAUSE_MS) continue
      await sleep(this.#pauseMs)
      this.#pauseMs = 0
    }
  }

  #takeMessage(message: Buffer): void {
    try {
      this.#pauseMs += this.messages?.take(message) ?? 0
    } catch (err) {
      this.#parts.log.error({ err }, "Could not hand out another node's message")
    }
  }

  #handle(kind: string, news: unknown, from: string): void {
    const act = (): unknown => this.#handlers.get(kind)?.(news as never, from)
    const onError = async (err: unknown): Promise<unknown> => {
      if (!isRefusal(err)) this.#parts.log.error({ err, kind }, "Could not act on another node's news")
      if (!isRefusal(err, 'store_unavailable') || this.#isStopped) return undefined
      // Until it has succeeded, this node must not answer that it is in step.
      return sleep(RETRY_MS).then(act).catch(onError)
    }
    let result: unknown
    try {
      result = act()
    } catch (error) {
      result = Promise.reject(error)
    }
    if (!(result instanceof Promise)) return
    const handled: Promise<unknown> = result.catch(onError).then(() => this.#handling.delete(handled))
    this.#handling.add(handled)
  }

  #onGap(bytes: number): void {
    // A node that was given up has counted that already, and its new mailbox starts from nothing.
    if (this.#isRejoining) return
    this.#isInGap = true
    const cause =
      bytes > 0
        ? 'this node fell too far behind (SIGNALBOX_MAX_NODE_BACKLOG_BYTES)'
        : 'Redis has lost its last writes (SIGNALBOX_REDIS_REPLICAS)'
    const fields = bytes > 0 ? { bytes } : {}
    this.#parts.drops.record('cluster_gap', fields, `Clean sessions may have missed other nodes' messages: ${cause}`)
    this.#reloadSoon()
  }

  /** Once for many causes, since every cache is read again. */
  #reloadSoon(): void {
    const { clock, store } = this.#parts
    if (this.#isReloadPlanned) return
    this.#isReloadPlanned = true
    clock.after(RETRY_MS, () => {
      this.#isReloadPlanned = false
      if (!store.outage && !this.#isStopped) store.recovered.emit()
    })
  }

  async #rejoin(): Promise<void> {
    const { store, log, drops } = this.#parts
    const lapses = this.#lapses
    drops.record(
      'cluster_gap',
      {},
      'This node was away so long that the others gave it up. Its clients were disconnected',
    )
    for (let isWhole = false; !isWhole; ) {
      store.recovered.emit()
      await store.reloaded()
      isWhole = await this.agree()
      if (!isWhole) await sleep(RETRY_MS)
      if (this.#isStopped || lapses !== this.#lapses) return
    }
    this.#isRejoining = false
    log.warn({}, 'The other nodes had given this one up; it has joined again')
  }

  async #salvage(nodeId: string): Promise<void> {
    // From then on, no node sends it any more.
    await this.agree()
    if (this.#isStopped) return
    let unsettled = 0
    for await (const { bytes } of this.#parts.mailbox.leftBy(nodeId)) {
      for (const { message } of framesOf(bytes)) if (message) this.messages?.salvage(message)
      unsettled += bytes.length
      if (unsettled < SALVAGE_STEP_BYTES) continue
      unsettled = 0
      await this.#parts.store.settled()
    }
  }

  #salvageFailed(error: unknown): void {
    const message = 'Could not look through the messages that were on their way to a node that has left'
    if (!this.#isStopped) this.#parts.drops.record('cluster_gap', { cause: messageOf(error) }, message)
  }
}
