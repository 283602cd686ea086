import { setTimeout as sleep } from 'node:timers/promises'
import type { Cancel } from '../common/clock.js'
import { messageOf, Refusal, SetupError } from '../common/errors.js'
import { Signal } from '../common/signal.js'
import type { Change } from '../persistence/change.js'
import type { Audience, EventHandler, Nodes } from '../runtime/nodes.js'
import type { Runtime } from '../runtime/runtime.js'
import { Barriers } from './barriers.js'
import { shareDeadlines } from './deadlines.js'
import type { FeedEntry } from './feed-stream.js'
import { FollowedDevices } from './followed-devices.js'
import { addressOf, type Frame, frameOf, framesOf } from './frames.js'
import { Membership, type MembershipParts, MOST_NODES } from './membership.js'
import { GIVEN_UP } from './node-backend.js'
import { Notices } from './notices.js'

const RETRY_MS = 200
const SHORTEST_PAUSE_MS = 2
const LONGEST_HOLD_UP_MS = 1000
const REJOINING = new Refusal('store_unavailable', 'This node is joining its cluster again')

/** The broker's side of the messages that pass between nodes. */
export interface MessageTaker {
  /** Returns for how many milliseconds the next one should wait, to let subscribers catch up. */
  take(message: Buffer): number
  /** Some were left out, since this node was too far behind. */
  missed(count: number): void
}

/** This node among the others on one Redis. */
export class Cluster implements Nodes {
  readonly isCluster = true
  readonly slots = MOST_NODES
  readonly id: string
  readonly changed = new Signal()
  readonly runtime: Runtime
  readonly members: Membership
  readonly barriers: Barriers
  readonly followed: FollowedDevices
  readonly holding: Signal<[string]>
  refusal: Refusal | undefined
  messages: MessageTaker | undefined
  readonly #parts: MembershipParts
  readonly #notices: Notices
  readonly #handlers = new Map<string, EventHandler<never>>()
  #pauseMs = 0
  #missedMessages = 0
  #gaps = 0
  #isStopped = false

  constructor(base: Omit<Runtime, 'nodes'>, parts: MembershipParts) {
    const { store, drops } = base
    this.id = parts.nodeId
    this.runtime = { ...base, nodes: this }
    this.#parts = parts
    this.#notices = new Notices(store, (cause) => {
      if (this.#isStopped) return
      drops.record('cluster_news_lost', { cause: messageOf(cause) }, 'Could not tell the other nodes of some changes')
    })
    this.members = new Membership(this.runtime, parts)
    this.barriers = new Barriers(this.runtime, this.members, this.#notices, parts.timeoutSeconds)
    this.followed = new FollowedDevices(store)
    this.holding = this.followed.holding
  }

  async start(): Promise<void> {
    const { store, log } = this.runtime
    const { feed } = this.#parts
    feed.apply = (entry) => this.#applyEntry(entry)
    feed.drained.listen(() => this.#reportMissed())
    feed.gap.listen(() => void this.#rejoin('Redis has lost its last writes (SIGNALBOX_REDIS_REPLICAS)'))
    this.members.evicted.listen(() => {
      this.barriers.failAll(GIVEN_UP)
      void this.#rejoin('it was away so long that the others gave it up. Its clients were disconnected')
    })
    this.members.changed.listen((node, hasJoined) => {
      this.changed.emit()
      if (hasJoined) return
      log.warn({ node }, 'Another node has left the cluster; its work is being taken over')
      if (!this.refusal) store.recovery.repair()
    })
    store.failed.listen(() => store.isFull || this.barriers.failAll(store.outage as Refusal))
    store.recovery.onReload(() => this.followed.renew())
    shareDeadlines(this)
    await feed.start().catch((error) => {
      throw new SetupError(`Cannot use Redis's streams: ${messageOf(error)}`)
    })
    await this.members.start()
  }

  async stop(): Promise<void> {
    // What is still on its way to a group's member here goes to another.
    const hasHadAll = await this.appliedEverywhere('responsive').then(
      () => true,
      () => false,
    )
    this.#isStopped = true
    await this.members.stop(hasHadAll)
    this.barriers.failAll(new Refusal('store_unavailable', 'The server is shutting down'))
  }

  get others(): readonly string[] {
    return this.members.others
  }

  get leader(): string | undefined {
    return this.#oldestOf(this.others)
  }

  get isLeader(): boolean {
    return this.leader === this.id
  }

  /** The oldest that answers. */
  get deadlineRunner(): string | undefined {
    return this.#oldestOf(this.others.filter((node) => this.members.isResponsive(node)))
  }

  get runsDeadlines(): boolean {
    return this.deadlineRunner === this.id && !this.refusal
  }

  get slot(): number {
    return this.members.slot
  }

  get holdsLease(): boolean {
    return this.members.holdsLease && !this.refusal
  }

  appliedHere(): Promise<void> {
    return this.#parts.backend.appliedHere()
  }

  async appliedEverywhere(among?: readonly string[] | 'responsive'): Promise<void> {
    if (!this.#parts.backend.isMember) throw GIVEN_UP
    const nodes = typeof among === 'object' ? among : this.others
    if (nodes.length > 0 || !this.members.holdsLease) await this.barriers.wait(nodes, among === 'responsive')
    // A ping comes behind this node's earlier commits, and callers count on that.
    else await this.runtime.store.settled()
  }

  holds(deviceId?: string): boolean {
    return deviceId !== undefined && this.followed.holds(deviceId)
  }

  hold(deviceId: string, isHeld: boolean): void {
    this.followed.keep(deviceId, isHeld)
  }

  watch(deviceId?: string): Cancel {
    return this.followed.watch(deviceId)
  }

  guard(change: Change, key: string, version: number): void {
    change.remove(key, version)
  }

  on(kind: string, handler: EventHandler<never>): void {
    this.#handlers.set(kind, handler)
  }

  post(change: Change, kind: string, event: unknown, to?: Audience): void {
    change.post('event', addressOf(to), frameOf(kind, [Buffer.from(JSON.stringify(event))]))
  }

  postMessage(change: Change, node: string, parts: Buffer[]): void {
    change.post('message', addressOf({ node }), frameOf('', parts))
  }

  notify(kind: string, event: unknown, to?: Audience): void {
    this.post(this.#notices.next, kind, event, to)
  }

  notifySoon(kind: string, about: string, read: () => unknown): void {
    this.#notices.addSoon(`${kind} ${about}`, () => {
      const event = read()
      if (event !== undefined) this.notify(kind, event)
    })
  }

  #oldestOf([first]: readonly string[]): string | undefined {
    return (first !== undefined && first < this.id) || !this.#parts.backend.isMember ? first : this.id
  }

  #applyEntry({ from, sequence, dropped, bytes }: FeedEntry): Promise<void> | undefined {
    // So what a client does here is numbered above what it did there, though the clocks differ.
    this.runtime.sequence.observe(sequence)
    this.members.noteHeard(from)
    this.#missedMessages += dropped
    return this.#applyFrames(framesOf(bytes), from)
  }

  #applyFrames(frames: Iterator<Frame>, from: string): Promise<void> | undefined {
    for (let next = frames.next(); !next.done; next = frames.next()) {
      this.#applyFrame(next.value, from)
      if (this.#pauseMs < SHORTEST_PAUSE_MS) continue
      // Commits wait for the feed, and a command must not be late for the sake of a slow subscriber.
      const pause = sleep(this.#parts.feed.longestWaitMs > LONGEST_HOLD_UP_MS ? 0 : this.#pauseMs)
      this.#pauseMs = 0
      return pause.then(() => this.#applyFrames(frames, from))
    }
    return undefined
  }

  #applyFrame({ position, kind, body }: Frame, from: string): void {
    try {
      if (kind === '') {
        this.#reportMissed()
        this.#pauseMs += this.messages?.take(body) ?? 0
        return
      }
      const work = this.#handlers.get(kind)?.(JSON.parse(body.toString()) as never, { from, position })
      if (work instanceof Promise) this.barriers.finishFirst(work)
    } catch (err) {
      this.runtime.log.error({ err, kind }, "Could not act on another node's change")
    }
  }

  #reportMissed(): void {
    if (this.#missedMessages > 0) this.messages?.missed(this.#missedMessages)
    this.#missedMessages = 0
  }

  /** A node that has missed part of its feed serves nobody until it has read everything again. */
  async #rejoin(cause: string): Promise<void> {
    const { store, log, drops } = this.runtime
    const gap = ++this.#gaps
    drops.record('cluster_gap', {}, `This node has missed some of the others' messages and changes: ${cause}`)
    this.refusal = REJOINING
    this.changed.emit()
    const reload = async (): Promise<boolean> => {
      await this.appliedHere()
      await store.recovery.reload()
      return true
    }
    while (!this.#isStopped && gap === this.#gaps && !(await reload().catch(() => false))) await sleep(RETRY_MS)
    if (this.#isStopped || gap !== this.#gaps) return
    this.refusal = undefined
    this.changed.emit()
    store.recovery.repair()
    log.warn({}, 'This node has read what it missed, and has joined again')
  }
}
