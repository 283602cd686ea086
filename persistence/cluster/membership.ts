import type { Cancel, Clock } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import { Change } from '../change.js'
import { under } from '../keys.js'
import { lastLevel } from '../listing.js'
import type { Store } from '../store.js'

export const NODES = 'node/'
export const BEAT_MS = 900
/** After so many of our own beats without one of its own, a node is not waited for; and then, it is dead. */
const SILENT_BEATS = 3
const DEAD_BEATS = 7

interface Pulse {
  version: number
  missed: number
}

/**
 * Which nodes are alive. Each raises the version of its own record, and the others watch for that to stop, so no two
 * clocks have to agree.
 */
export class Membership {
  /** Fires when another node has stopped or died. */
  readonly left = new Signal<[string]>()
  /** Fires when this node finds that the others have given it up. */
  readonly lapsed = new Signal()
  readonly #nodeId: string
  readonly #store: Store
  readonly #clock: Clock
  readonly #others = new Map<string, Pulse>()
  #hasJoined = false
  #isStopped = false
  #beating: Promise<void> | undefined
  #cancel: Cancel | undefined

  constructor({ nodeId, store, clock }: { nodeId: string; store: Store; clock: Clock }) {
    this.#nodeId = nodeId
    this.#store = store
    this.#clock = clock
  }

  async start(): Promise<void> {
    await this.#beat()
    this.#beatLater()
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    this.#cancel?.()
    await this.#beating
    await this.#store.commit(new Change().remove(NODES + this.#nodeId)).catch(() => {})
  }

  /** The oldest node. For a moment two may think so, which version checks make harmless. */
  get isLeader(): boolean {
    return [...this.#others.keys()].every((id) => id > this.#nodeId)
  }

  get responsive(): string[] {
    return [...this.#others].filter(([, { missed }]) => missed < SILENT_BEATS).map(([id]) => id)
  }

  /** Asks the store, since a node may have joined after the last beat. */
  async isAlive(nodeId: string): Promise<boolean> {
    return (await this.#store.get(NODES + nodeId)) !== undefined
  }

  welcome(nodeId: string): void {
    if (!this.#others.has(nodeId)) this.#others.set(nodeId, { version: 0, missed: 0 })
  }

  forget(nodeId: string): void {
    if (this.#others.delete(nodeId)) this.left.emit(nodeId)
  }

  #beatLater(): void {
    if (this.#isStopped) return
    this.#cancel = this.#clock.after(BEAT_MS, () => {
      this.#beating = this.#beat()
        .catch(() => {
          // The others could not beat either.
          if (this.#store.outage) for (const pulse of this.#others.values()) pulse.missed = 0
        })
        .then(() => this.#beatLater())
    })
  }

  async #beat(): Promise<void> {
    const known = [...this.#others.keys()]
    const versions = new Map(
      (await this.#store.list(under(NODES))).map(({ key, version }) => [lastLevel(key), version]),
    )
    const own = versions.get(this.#nodeId) ?? 0
    await this.#store.commit(new Change().put(NODES + this.#nodeId, '', own))
    if (own === 0 && this.#hasJoined) this.lapsed.emit()
    this.#hasJoined = true
    versions.delete(this.#nodeId)
    for (const id of known) if (!versions.has(id)) this.forget(id)
    for (const [id, version] of versions) {
      const last = this.#others.get(id)
      const missed = last?.version === version ? last.missed + 1 : 0
      this.#others.set(id, { version, missed })
      if (missed < DEAD_BEATS) continue
      await this.#store.commit(new Change().remove(NODES + id, version))
      this.forget(id)
    }
  }
}
