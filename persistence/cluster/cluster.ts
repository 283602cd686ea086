import { deserialize, serialize } from 'node:v8'
import type { Clock } from '../../common/clock.js'
import type { Drops } from '../../common/drops.js'
import { isRefusal } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import type { Signal } from '../../common/signal.js'
import type { Store } from '../store.js'
import type { Bus } from './bus.js'
import { Membership } from './membership.js'

const SYNC_TIMEOUT_MS = 2000
const MAX_UNSENT_BYTES = 64 * 1024 * 1024
/** Redis disconnects a subscriber that has over 32 MB waiting, so news travels in small parts. */
const MAX_ITEMS = 500

type Item = [kind: string, news: unknown]
type Handler = (news: never, from: string) => unknown

interface Parts {
  nodeId: string
  bus: Bus
  store: Store
  clock: Clock
  log: Log
  drops: Drops
}

/**
 * How nodes on one Redis keep each other's memory fresh. News only says where to look: the store and its version
 * checks decide, and whenever news may have been lost, every cache is read again.
 */
export class Cluster {
  readonly nodeId: string
  readonly members: Membership
  readonly #parts: Parts
  readonly #handlers = new Map<string, Handler>()
  readonly #handling = new Set<Promise<unknown>>()
  readonly #syncs = new Map<number, (from: string) => void>()
  readonly #outgoing: Item[] = []
  #unsentBytes = 0
  #syncCount = 0
  #isGapPlanned = false
  #isStopped = false
  #nextSync: Promise<void> | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.nodeId = parts.nodeId
    this.members = new Membership(parts)
  }

  async start(): Promise<void> {
    const { bus, store, log } = this.#parts
    this.#handlers.set('goodbye', (_, from) => this.members.forget(from))
    this.#handlers.set('hello', (_, from) => this.members.welcome(from))
    this.#handlers.set('gap', () => store.recovered.emit())
    this.#handlers.set('synced', ([asker, id]: [string, number], from) => {
      if (asker === this.nodeId) this.#syncs.get(id)?.(from)
    })
    this.members.left.listen((node) => {
      log.warn({ node }, 'Another node has left the cluster; its work is being taken over')
      store.recovered.emit()
    })
    this.members.lapsed.listen(() => {
      log.warn({}, 'The other nodes had given this one up; it has joined again')
      this.tell('hello', null)
      store.recovered.emit()
    })
    await bus.listen(
      (bytes) => this.#receive(bytes),
      () => store.recovered.emit(),
    )
    await this.members.start()
    this.tell('hello', null)
    await this.sync()
  }

  async stop(): Promise<void> {
    await this.members.stop()
    this.tell('goodbye', null)
    await this.#flush()
    this.#isStopped = true
    this.#parts.bus.close()
  }

  /** Tells the other nodes, in the order of the calls. */
  tell(kind: string, news: unknown): void {
    const count = this.#outgoing.push([kind, news])
    if (count === 1) setImmediate(() => this.#flush())
    if (count === MAX_ITEMS) void this.#flush()
  }

  on<News>(kind: string, handler: (news: News, from: string) => unknown): void {
    this.#handlers.set(kind, handler)
  }

  /** Makes a signal fire on every node. */
  mirror<Args extends unknown[]>(kind: string, signal: Signal<Args>, onRemote?: (args: Args) => void): void {
    let isEcho = false
    signal.listen((...args) => !isEcho && this.tell(kind, args))
    this.on<Args>(kind, (args) => {
      isEcho = true
      try {
        signal.emit(...args)
      } finally {
        isEcho = false
      }
      onRemote?.(args)
    })
  }

  /**
   * Resolves once the other nodes have acted on all that this one has told them, and this one on all that they have
   * stored so far. It never fails: a node that does not answer in time is left to catch up.
   */
  sync(): Promise<void> {
    this.#nextSync ??= new Promise(setImmediate).then(() => {
      this.#nextSync = undefined
      return this.#askAll()
    })
    return this.#nextSync
  }

  async #askAll(): Promise<void> {
    const waiting = new Set(this.#parts.store.outage ? [] : this.members.responsive)
    if (waiting.size === 0) return
    const id = ++this.#syncCount
    await new Promise<void>((resolve) => {
      // In real time, as it bounds a wait for the network.
      const timer = setTimeout(resolve, SYNC_TIMEOUT_MS).unref()
      this.#syncs.set(id, async (from) => {
        if (!waiting.delete(from) || waiting.size > 0) return
        await Promise.all(this.#handling)
        clearTimeout(timer)
        resolve()
      })
      this.tell('sync', id)
      void this.#flush()
    })
    this.#syncs.delete(id)
  }

  async #flush(): Promise<void> {
    const { bus, drops } = this.#parts
    if (this.#outgoing.length === 0 || this.#isStopped) return
    let size = 0
    try {
      const bytes = serialize([this.nodeId, this.#outgoing.splice(0)])
      size = bytes.length
      this.#unsentBytes += size
      if (this.#unsentBytes > MAX_UNSENT_BYTES) throw new Error('Redis does not keep up')
      await bus.send(bytes)
    } catch (err) {
      drops.record(
        'cluster_news_lost',
        { cause: String(err) },
        'Could not tell the other nodes of some messages or changes',
      )
      this.#announceGap()
    }
    this.#unsentBytes -= size
  }

  #announceGap(): void {
    if (this.#isGapPlanned) return
    this.#isGapPlanned = true
    this.#parts.clock.after(SYNC_TIMEOUT_MS / 4, () => {
      this.#isGapPlanned = false
      this.tell('gap', null)
    })
  }

  #receive(bytes: Buffer): void {
    const [from, items] = deserialize(bytes) as [string, Item[]]
    if (from === this.nodeId) return
    for (const [kind, news] of items) {
      if (kind === 'sync') void this.#confirm(from, news)
      else this.#handle(kind, news, from)
    }
  }

  #handle(kind: string, news: unknown, from: string): void {
    const onError = (err: unknown): void => {
      // After an outage everything is read again anyway.
      if (!isRefusal(err)) this.#parts.log.error({ err, kind }, "Could not act on another node's news")
    }
    try {
      const result = this.#handlers.get(kind)?.(news as never, from)
      if (!(result instanceof Promise)) return
      const handled: Promise<unknown> = result.catch(onError).then(() => this.#handling.delete(handled))
      this.#handling.add(handled)
    } catch (error) {
      onError(error)
    }
  }

  async #confirm(asker: string, id: unknown): Promise<void> {
    await Promise.all(this.#handling)
    await this.#parts.store.settled()
    this.tell('synced', [asker, id])
  }
}
