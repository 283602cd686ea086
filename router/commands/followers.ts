import type { Cancel } from '../../common/clock.js'
import { isSameJson } from '../../common/json.js'
import type { Signal } from '../../common/signal.js'
import { SmallMap } from '../../common/small-map.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import type { Queues } from './queues.js'

interface Follower {
  /** `undefined` means that no more news will come. */
  tell(command: Command | undefined): void
  latest: Command
  /** Whether that is from a reading, and so may still come as a step. */
  isRead: boolean
}

interface Parts {
  runtime: Runtime
  changed: Signal<[Command, boolean?]>
  queues: Queues
  records: CommandRecords
}

function pass(follower: Follower, step: Command, isRead = false): void {
  follower.latest = step
  follower.isRead = isRead
  follower.tell(step)
}

/** Tells those who follow a command of each change to it. */
export class Followers {
  readonly #parts: Parts
  readonly #byCommand = new SmallMap<string, Set<Follower>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, changed } = this.#parts
    changed.listen((step) => {
      for (const follower of this.#byCommand.get(step.commandId) ?? []) {
        // A reading can be ahead of the steps.
        if (follower.isRead && isSameJson(step, follower.latest)) continue
        if (step.timeline.length >= follower.latest.timeline.length) pass(follower, step)
      }
    })
    // They would wait in vain for a step that this node has missed.
    runtime.store.recovery.onRepair(() =>
      Promise.all([...this.#byCommand.keys()].map((commandId) => this.#catchUp(commandId))),
    )
  }

  /** Nobody is left waiting on a server that stops. */
  stop(): void {
    for (const followers of this.#byCommand.values()) for (const { tell } of followers) tell(undefined)
  }

  /** Tells of every step of every command, on any node. */
  followAll(tell: (step: Command) => void): Cancel {
    const stops = [this.#parts.changed.listen(tell), this.#parts.runtime.nodes.watch()]
    return () => {
      for (const stop of stops.splice(0)) stop()
    }
  }

  /** Also tells of a change since `known` was read. */
  follow(known: Command, tell: Follower['tell']): Cancel {
    const { runtime, queues } = this.#parts
    const { commandId, deviceId, madeOn } = known
    const follower = { tell, latest: known, isRead: false }
    const followers = this.#byCommand.get(commandId) ?? new Set()
    this.#byCommand.set(commandId, followers.add(follower))
    const stopWatching = madeOn === runtime.nodes.id ? undefined : runtime.nodes.watch(deviceId)
    if (stopWatching || queues.of(deviceId).open.get(commandId) !== known) {
      Promise.resolve(stopWatching && runtime.store.settled())
        .then(() => this.#catchUp(commandId))
        .catch(() => {})
    }
    return () => {
      if (!followers.delete(follower)) return
      stopWatching?.()
      if (followers.size === 0) this.#byCommand.delete(commandId)
    }
  }

  /** The command once it has ended, or as it is after `ms`. */
  waitForEnd(known: Command, ms: number): Promise<Command> {
    if (!isOpen(known) || ms === 0) return Promise.resolve(known)
    return new Promise((resolve) => {
      let latest = known
      const finish = (): void => {
        unfollow()
        cancelTimer()
        resolve(latest)
      }
      const cancelTimer = this.#parts.runtime.clock.after(ms, finish)
      const unfollow = this.follow(known, (command) => {
        latest = command ?? latest
        if (!command || !isOpen(command)) finish()
      })
    })
  }

  async #catchUp(commandId: string): Promise<void> {
    const stored = (await this.#parts.records.read(commandId))?.value
    for (const follower of this.#byCommand.get(commandId) ?? []) {
      if (stored && stored.timeline.length > follower.latest.timeline.length) pass(follower, stored, true)
    }
  }
}
