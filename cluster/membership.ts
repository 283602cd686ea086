import { type Cancel, SECOND } from '../common/clock.js'
import { SetupError } from '../common/errors.js'
import { Signal } from '../common/signal.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import { under } from '../persistence/keys.js'
import { lastLevel } from '../persistence/listing.js'
import { NODES } from '../runtime/nodes.js'
import type { Runtime } from '../runtime/runtime.js'
import { View } from '../runtime/view.js'
import type { Feed } from './feed.js'
import { GIVEN_UP, type NodeBackend } from './node-backend.js'

export const MOST_NODES = 32
/** Each node that joins writes this, so that two never take the same slot. */
const JOINS_KEY = 'meta/joins'
const LONGEST_BEAT_MS = 900
const FEWEST_BEATS = 7
/** After so many of this node's beats without one of its own, a node is waited for only where its answer matters. */
const SILENT_BEATS = 2

/** By name, the settings in which a node that differs does harm that nobody would see. */
export type SharedSettings = Record<string, string | number>

interface Member {
  slot: number
  settings?: SharedSettings
  /** The others go by the node's own, from which its lease follows. */
  timeoutMs?: number
}

export interface MembershipParts {
  nodeId: string
  backend: NodeBackend
  feed: Feed
  timeoutSeconds: number
  settings: SharedSettings
}

/**
 * Which nodes are alive. Each write of a node gives its record a new version, and the others watch for that to stop, so
 * no two clocks have to agree. Once they have removed its record, Redis refuses its writes until it has seen that.
 */
export class Membership extends View<Member> {
  /** Fires with the id of another node, and whether it has joined or left. */
  readonly changed = new Signal<[string, boolean]>()
  /** Fires when this node has found out which of the others have written since it last looked. */
  readonly polled = new Signal()
  /** Fires when this node finds that the others have given it up. It then joins again. */
  readonly evicted = new Signal()
  slot = 0
  /** Oldest first. */
  others: string[] = []
  readonly #parts: MembershipParts
  readonly #beatMs: number
  readonly #pulses = new Map<string, { version: number; missed: number; isHeard?: true }>()
  #isStopped = false
  #beating: Promise<void> | undefined
  #cancelBeat: Cancel | undefined

  constructor(runtime: Runtime, parts: MembershipParts) {
    super(runtime, NODES.slice(0, -1))
    this.#parts = parts
    this.#beatMs = Math.min(LONGEST_BEAT_MS, (parts.timeoutSeconds * SECOND) / FEWEST_BEATS)
  }

  override async start(): Promise<void> {
    await retryOnConflict(() => this.#join())
    await super.start()
    this.#beatLater()
  }

  /** A node that is not sure to have had all its messages stays on record, so that the others look through them. */
  async stop(leaves: boolean): Promise<void> {
    const { backend, nodeId } = this.#parts
    this.#isStopped = true
    this.#cancelBeat?.()
    await this.#beating
    if (!leaves || !backend.isMember) return
    const change = new Change().afterCommit(() => (backend.isMember = false))
    this.write(change, nodeId, undefined)
    await this.runtime.store.commit(change).catch(() => {})
  }

  /** It ends a quarter of the timeout before any other node can have given this one up. */
  get holdsLease(): boolean {
    const { backend, timeoutSeconds } = this.#parts
    return backend.isMember && performance.now() < backend.acceptedAt + 0.75 * timeoutSeconds * SECOND
  }

  isResponsive(nodeId: string): boolean {
    const { missed = 0, isHeard = false } = this.#pulses.get(nodeId) ?? {}
    return isHeard || missed < SILENT_BEATS
  }

  /** A node that is back counts from its first word in the feed, and not only from the next beat. */
  noteHeard(nodeId: string): void {
    const pulse = this.#pulses.get(nodeId)
    if (pulse) pulse.isHeard = true
  }

  protected override onChange(id: string, member: Member | undefined): void {
    const { nodeId, settings } = this.#parts
    if (id === nodeId) return
    this.others = [...this.records.keys()].filter((each) => each !== nodeId).sort()
    this.#pulses.delete(id)
    // Not refused, since a setting is changed by restarting one node after the other.
    for (const [name, here] of Object.entries(settings)) {
      const there = member?.settings?.[name] ?? here
      if (there !== here)
        this.runtime.log.warn({ node: id, here, there }, `Another node has another ${name}. Give all nodes the same`)
    }
    this.changed.emit(id, member !== undefined)
  }

  async #join(): Promise<void> {
    const { nodeId, backend, settings, timeoutSeconds } = this.#parts
    const { store } = this.runtime
    const joins = (await store.get(JOINS_KEY))?.version ?? 0
    const others = (await store.list(under(NODES))).filter(({ key }) => key !== NODES + nodeId)
    const slot = freeSlot(others.map(({ value }) => JSON.parse(`${value}` || '{}').slot))
    const change = new Change().put(JOINS_KEY, '', joins).afterCommit(() => {
      this.slot = slot
      backend.isMember = true
    })
    change.mayUseReserve = true
    this.write(change, nodeId, { slot, settings, timeoutMs: timeoutSeconds * SECOND })
    await store.commit(change)
  }

  #beatLater(): void {
    if (this.#isStopped) return
    this.#cancelBeat = this.runtime.clock.after(this.#beatMs, () => {
      this.#beating = (this.#parts.backend.isMember ? this.#beat() : this.#join())
        // The others may not have been able to beat either.
        .catch(() => this.#pulses.clear())
        .then(() => this.#beatLater())
    })
  }

  async #beat(): Promise<void> {
    const { nodeId, backend } = this.#parts
    const entries = await this.runtime.store.list(under(NODES))
    if (!entries.some(({ key }) => key === NODES + nodeId)) return this.#acceptEviction()
    await backend.beat()
    for (const { key, version } of entries) this.#takePulse(lastLevel(key), version)
    this.polled.emit()
  }

  #takePulse(id: string, version: number): void {
    if (!this.others.includes(id)) return
    const last = this.#pulses.get(id)
    const missed = last?.version === version ? last.missed + 1 : 0
    this.#pulses.set(id, { version, missed })
    if (missed * this.#beatMs < (this.get(id)?.timeoutMs ?? this.#parts.timeoutSeconds * SECOND) - 1) return
    const change = new Change().afterCommit(() => this.apply(id, undefined))
    this.write(change, id, undefined, version)
    // It fails if the node has written after all, or another has been quicker.
    this.runtime.store.commit(change).catch(() => {})
  }

  async #acceptEviction(): Promise<void> {
    const { backend, feed } = this.#parts
    const { store } = this.runtime
    feed.restart(GIVEN_UP)
    await store.settled()
    // What has waited since before would land on top of all that the others have done meanwhile.
    store.discardWaiting(GIVEN_UP)
    backend.isMember = false
    this.evicted.emit()
  }
}

function freeSlot(taken: unknown[]): number {
  for (let slot = 0; slot < MOST_NODES; slot++) if (!taken.includes(slot)) return slot
  throw new SetupError(
    `This Redis has ${MOST_NODES} nodes already, which is the most. One that has died counts for some seconds`,
  )
}
