import type { Cancel, Clock } from '../../common/clock.js'
import { Refusal, SetupError } from '../../common/errors.js'
import type { Limits } from '../../common/limits.js'
import type { Log } from '../../common/log.js'
import { Signal } from '../../common/signal.js'
import { Change, retryOnConflict } from '../change.js'
import { under } from '../keys.js'
import { lastLevel } from '../listing.js'
import type { Store } from '../store.js'

export const NODES = 'node/'
const BEAT_MS = 900
export const MOST_NODES = 32
/** Each node that joins raises its version, so that two never take the same slot. */
const JOINS_KEY = 'meta/joins'
/** After so many of our own beats without one of its own, a node is not waited for; and then, it is dead. */
const SILENT_BEATS = 3
const DEAD_BEATS = 7
/** For so long after a beat, no other node can have given this one up. */
const LEASE_MS = (DEAD_BEATS - 2) * BEAT_MS

/** By name, the settings in which a node that differs does harm that nobody would see. */
export type SharedSettings = Record<string, string | number>

interface NodeRecord {
  slot?: number
  settings?: SharedSettings
}

interface Pulse {
  version: number
  missed: number
}

interface Parts {
  nodeId: string
  store: Store
  clock: Clock
  limits: Limits
  log: Log
  settings: SharedSettings
  tellWith(change: Change, kind: string, news: unknown): Change
}

/**
 * Which nodes are alive. Each raises the version of its own record, and the others watch for that to stop, so no two
 * clocks have to agree. Once they have removed its record, Redis refuses its writes until it has seen that.
 */
export class Membership {
  /** Fires when another node has stopped or died. */
  readonly left = new Signal<[string]>()
  /** Fires when this node finds that the others have given it up. */
  readonly lapsed = new Signal()
  readonly rejoined = new Signal()
  /** A number below `MOST_NODES` that no other node has. */
  slot = 0
  isMember = false
  readonly #parts: Parts
  readonly #others = new Map<string, Pulse>()
  #hasJoined = false
  #isStopped = false
  #leaseEnd = 0
  #beating: Promise<void> | undefined
  #cancel: Cancel | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    this.#setMember(false)
    await retryOnConflict(() => this.#beat())
    this.#beatLater()
  }

  async stop(): Promise<void> {
    const { nodeId, store, tellWith } = this.#parts
    this.#isStopped = true
    this.#cancel?.()
    await this.#beating
    this.#setMember(false)
    if (this.#hasJoined)
      await store.commit(tellWith(new Change().remove(NODES + nodeId), 'goodbye', nodeId)).catch(() => {})
  }

  /** The oldest node. For a moment two may think so, which version checks make harmless. */
  get leader(): string {
    let oldest = this.#parts.nodeId
    for (const id of this.#others.keys()) if (id < oldest) oldest = id
    return oldest
  }

  get isLeader(): boolean {
    return this.leader === this.#parts.nodeId
  }

  /** Whether this node can be sure that the others still wait for it, and so that it has missed no subscription. */
  get holdsLease(): boolean {
    return performance.now() < this.#leaseEnd
  }

  /** The other nodes. */
  get all(): string[] {
    return [...this.#others.keys()]
  }

  get responsive(): string[] {
    return [...this.#others].filter(([, { missed }]) => missed < SILENT_BEATS).map(([id]) => id)
  }

  /** Asks the store, since a node may have joined after the last beat. */
  async isAlive(nodeId: string): Promise<boolean> {
    return (await this.#parts.store.get(NODES + nodeId)) !== undefined
  }

  welcome(nodeId: string): void {
    this.#others.set(nodeId, { version: 0, missed: 0 })
  }

  forget(nodeId: string): void {
    if (this.#others.delete(nodeId)) this.left.emit(nodeId)
  }

  #setMember(isMember: boolean): void {
    const { nodeId, store, limits } = this.#parts
    this.isMember = isMember
    store.writeAs({ nodeId, isMember, maxBacklogBytes: limits.maxNodeBacklogBytes })
  }

  async #read(): Promise<Map<string, NodeRecord & { version: number }>> {
    const entries = await this.#parts.store.list(under(NODES))
    return new Map(
      entries.map(({ key, value, version }) => [lastLevel(key), { ...JSON.parse(`${value}` || '{}'), version }]),
    )
  }

  #beatLater(): void {
    const { clock, store } = this.#parts
    if (this.#isStopped) return
    this.#cancel = clock.after(BEAT_MS, () => {
      this.#beating = this.#beat()
        .catch(() => {
          // The others could not beat either.
          if (store.outage) for (const pulse of this.#others.values()) pulse.missed = 0
        })
        .then(() => this.#beatLater())
    })
  }

  async #beat(): Promise<void> {
    const { nodeId, store, tellWith } = this.#parts
    const known = new Map(this.#others)
    const joins = this.isMember ? undefined : ((await store.get(JOINS_KEY))?.version ?? 0)
    const records = await this.#read()
    const own = records.get(nodeId)
    records.delete(nodeId)
    if (!own && this.isMember) return this.#lapse()
    const change = new Change()
    change.mayUseReserve = true
    this.slot = own?.slot ?? freeSlot([...records.values()])
    if (joins !== undefined) tellWith(change.put(JOINS_KEY, '', joins), 'hello', null)
    const record: NodeRecord = { slot: this.slot, settings: this.#parts.settings }
    const sentAt = performance.now()
    await store.commit(change.putJson(NODES + nodeId, record, own?.version ?? 0))
    this.#leaseEnd = sentAt + LEASE_MS
    const silent = this.#notePulses(known, records)
    if (joins !== undefined) {
      this.#setMember(true)
      if (this.#hasJoined) this.rejoined.emit()
      this.#hasJoined = true
    }
    for (const [id, pulse] of silent) {
      await store.commit(tellWith(new Change().remove(NODES + id, pulse.version), 'goodbye', id))
      if (this.#others.get(id) === pulse) this.forget(id)
    }
  }

  async #lapse(): Promise<void> {
    const { store } = this.#parts
    this.#leaseEnd = 0
    await store.settled()
    // What has waited since before would land on top of all that the others have done meanwhile.
    store.discardWaiting(new Refusal('store_unavailable', 'The other nodes have given this one up'))
    this.#setMember(false)
    this.lapsed.emit()
  }

  /** Returns those that have been silent for too long. What has been heard of a node during the reading goes first. */
  #notePulses(known: Map<string, Pulse>, records: Map<string, NodeRecord & { version: number }>): [string, Pulse][] {
    for (const [id, pulse] of known) if (!records.has(id) && this.#others.get(id) === pulse) this.forget(id)
    for (const [id, { version, settings }] of records) {
      const last = known.get(id)
      if (this.#others.get(id) !== last) continue
      if (!last?.version) this.#warnOfDifferences(id, settings)
      this.#others.set(id, { version, missed: last?.version === version ? last.missed + 1 : 0 })
    }
    return [...this.#others].filter(([, { missed }]) => missed >= DEAD_BEATS)
  }

  /** Not refused, since a setting is changed by restarting one node after the other. */
  #warnOfDifferences(node: string, theirs: SharedSettings | undefined): void {
    const { log, settings } = this.#parts
    for (const [name, here] of Object.entries(settings)) {
      const there = theirs?.[name] ?? here
      if (there !== here) log.warn({ node, here, there }, `Another node has another ${name}. Give all nodes the same`)
    }
  }
}

function freeSlot(records: NodeRecord[]): number {
  const taken = new Set(records.map(({ slot }) => slot))
  for (let slot = 0; slot < MOST_NODES; slot++) if (!taken.has(slot)) return slot
  throw new SetupError(
    `This Redis has ${MOST_NODES} nodes already, which is the most. One that has died counts for some seconds`,
  )
}
