import type { Cancel } from '../common/clock.js'
import { Signal } from '../common/signal.js'
import { Change } from '../persistence/change.js'
import { keyPart } from '../persistence/keys.js'
import type { Store } from '../persistence/store.js'
import { EVERY_DEVICE } from './feed-scripts.js'

/**
 * The devices whose events Redis puts in this node's feed. Redis goes by the list as it is at each commit, so a node
 * misses nothing from the commit on that adds a device, and the other nodes need not know.
 */
export class FollowedDevices {
  readonly holding = new Signal<[string]>()
  readonly #store: Store
  /** By device, the connections and watchers that need its events. */
  readonly #followers = new Map<string, Set<unknown>>()
  /** By device, those of its connections whose login is stored. */
  readonly #holders = new Map<string, Set<unknown>>()
  #keeping: Change | undefined

  constructor(store: Store) {
    this.#store = store
  }

  holds(deviceId: string): boolean {
    return this.#holders.has(deviceId)
  }

  hold(change: Change, deviceId: string, connection: string): void {
    this.#follow(change, keyPart(deviceId), connection).afterCommit(() => {
      const isOpen = this.#followers.get(keyPart(deviceId))?.has(connection)
      if (isOpen && add(this.#holders, deviceId, connection)) this.holding.emit(deviceId)
    })
  }

  release(change: Change, deviceId: string, connection: string): void {
    this.#unfollow(change, keyPart(deviceId), connection)
    if (remove(this.#holders, deviceId, connection)) this.holding.emit(deviceId)
  }

  /** Holds a device with no connection of its own. All those of one turn share a commit. */
  keep(deviceId: string, isHeld: boolean): void {
    if (!this.#keeping) {
      const change = new Change()
      this.#keeping = change
      queueMicrotask(() => {
        this.#keeping = undefined
        this.#store.commitInBackground(change)
      })
    }
    this[isHeld ? 'hold' : 'release'](this.#keeping, deviceId, '')
  }

  watch(deviceId: string | undefined): Cancel {
    const [name, watcher] = [deviceId === undefined ? EVERY_DEVICE : keyPart(deviceId), {}]
    this.#store.commitInBackground(this.#follow(new Change(), name, watcher))
    return () => this.#store.commitSoon(this.#unfollow(new Change(), name, watcher))
  }

  /** Redis forgets them with the node's record. */
  renew(): Promise<void> {
    const change = new Change()
    for (const name of this.#followers.keys()) change.post('follow', name, '')
    return this.#store.commit(change)
  }

  #follow(change: Change, name: string, follower: unknown): Change {
    add(this.#followers, name, follower)
    return change.post('follow', name, '')
  }

  #unfollow(change: Change, name: string, follower: unknown): Change {
    return remove(this.#followers, name, follower) ? change.post('unfollow', name, '') : change
  }
}

/** Returns whether it is the first. */
function add(sets: Map<string, Set<unknown>>, key: string, item: unknown): boolean {
  const set = sets.get(key) ?? new Set()
  sets.set(key, set.add(item))
  return set.size === 1
}

/** Returns whether it was the last. */
function remove(sets: Map<string, Set<unknown>>, key: string, item: unknown): boolean {
  const set = sets.get(key)
  return set?.delete(item) === true && set.size === 0 && sets.delete(key)
}
