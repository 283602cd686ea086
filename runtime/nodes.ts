import type { Cancel } from '../common/clock.js'
import type { Refusal } from '../common/errors.js'
import { Signal } from '../common/signal.js'
import type { Change } from '../persistence/change.js'

/** Where the store lists the nodes that run. */
export const NODES = 'node/'

/** Which of the other nodes an event is for. With neither field it is for all. */
export interface Audience {
  /** Those that the device or thing is connected to, and those that watch it. */
  device?: string | undefined
  node?: string | undefined
}

/** The commit that an event came with. */
export interface Origin {
  /** Absent if it is this node's own. */
  from: string | undefined
  position: number
}

/** If it returns a promise, this node does not count as having applied the event until that has ended. */
export type EventHandler<Event> = (event: Event, origin: Origin) => unknown

/**
 * The nodes that share the store, as every service sees them. All commits have one order, and each node applies its own
 * and the others' events in that order. So a service is written as for a lone server, which is the case of one node.
 */
export interface Nodes {
  /** Few files may ask, and the check of imports names them. */
  readonly isCluster: boolean
  /** This node's. A lone server has none. */
  readonly id: string | undefined
  readonly others: readonly string[]
  /** The oldest. It does what only one node may do. */
  readonly leader: string | undefined
  readonly isLeader: boolean
  /** Whether this is the oldest node that answers. For a moment two may think so, which version checks make harmless. */
  readonly runsDeadlines: boolean
  /** Fires when a node has joined or left, this one included. */
  readonly changed: Signal
  /** A number below `slots` that no other node has. */
  readonly slot: number
  readonly slots: number
  /** Whether the others surely still wait for this node, so that its memory lacks nothing that they have answered for. */
  readonly holdsLease: boolean
  /** Why this node may serve nobody, until it has read what it missed. */
  readonly refusal: Refusal | undefined

  /** Resolves once this node has applied all that the others have stored so far, and rejects if it cannot tell. */
  appliedHere(): Promise<void> | undefined
  /**
   * Resolves once the others have applied all that this node has stored or told them, and this one what they have stored
   * by then. It rejects if it cannot tell. A node that has died holds it up until it is given up, so name the ones
   * whose answer matters: `responsive` leaves out those that have fallen silent.
   */
  appliedEverywhere(among?: readonly string[] | 'responsive'): Promise<void>

  /** Whether this node gets all of a device's events and keeps its state in memory, or with no id, that of every device. */
  holds(deviceId?: string): boolean
  /** Fires with the id of a device that this node has come to hold, or holds no more. */
  readonly holding: Signal<[string]>
  /** Has this node hold a device that is not connected to it, from its next commit on, or lets it go. */
  hold(deviceId: string, isHeld: boolean): void
  /** Has this node get the events of a device, or of all, from its next commit on. */
  watch(deviceId?: string): Cancel

  /** Has the change fail if another node has written the key since it had this version. The change must write it after. */
  guard(change: Change, key: string, version: number): void

  /** These are for `FeedChannel`. */
  on(kind: string, handler: EventHandler<never>): void
  post(change: Change, kind: string, event: unknown, to?: Audience): void
  notify(kind: string, event: unknown, to?: Audience): void
  notifySoon(kind: string, about: string, read: () => unknown): void
}

export function loneServer(): Nodes {
  const nothing = (): undefined => undefined
  return {
    ...{ isCluster: false, id: undefined, others: [], leader: undefined, isLeader: true, runsDeadlines: true },
    ...{
      slot: 0,
      slots: 0,
      holdsLease: true,
      refusal: undefined,
      changed: new Signal(),
      holding: new Signal<[string]>(),
    },
    ...{ appliedHere: nothing, guard: nothing, on: nothing, post: nothing, notify: nothing, notifySoon: nothing },
    appliedEverywhere: () => Promise.resolve(),
    holds: () => true,
    hold: nothing,
    watch: () => nothing,
  }
}

/**
 * For what goes by this node's memory of users and rights: once this resolves, that is as new as the store. For work that
 * `onlyCommits` the lease is enough, since its commit catches up with the store before it takes effect.
 */
export function confirmAuthority(nodes: Nodes, { onlyCommits = false } = {}): Promise<void> | undefined {
  if (nodes.refusal) return Promise.reject(nodes.refusal)
  if (onlyCommits && nodes.holdsLease) return undefined
  return nodes.appliedHere()?.then(() => nodes.refusal && Promise.reject(nodes.refusal))
}
