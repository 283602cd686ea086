import type { Cancel } from '../../common/clock.js'
import { PassingMap } from '../../common/passing-map.js'
import type { Signal } from '../../common/signal.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { InterestedNodes } from '../devices/interested-nodes.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import type { Queues } from './queues.js'

interface Follower {
  /** `undefined` means that no more news will come. */
  tell(command: Command | undefined): void
  latest: Command
}

interface Parts {
  runtime: Runtime
  changed: Signal<[Command, boolean?]>
  queues: Queues
  records: CommandRecords
  interested: InterestedNodes | undefined
}

function pass(follower: Follower, step: Command): void {
  follower.latest = step
  follower.tell(step)
}

/** Tells those who follow a command of each change to it. */
export class Followers {
  readonly #parts: Parts
  readonly #byCommand = new PassingMap<string, Set<Follower>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, changed } = this.#parts
    changed.listen((step, isRemote) => {
      for (const follower of this.#byCommand.get(step.commandId) ?? []) {
        // Another node's step may be heard of after a later one that this node took or read.
        if (!isRemote || step.timeline.length >= follower.latest.timeline.length) pass(follower, step)
      }
    })
    // They would wait in vain for a step that was stored and never told of.
    runtime.store.keepFresh(async () => {
      await runtime.cluster?.sync()
      await Promise.all([...this.#byCommand.keys()].map((commandId) => this.#catchUp(commandId)))
    })
  }

  /** Nobody is left waiting on a server that stops. */
  stop(): void {
    for (const followers of this.#byCommand.values()) for (const { tell } of followers) tell(undefined)
  }

  /** Tells of every step of every command, on any node. */
  followAll(tell: (step: Command) => void): Cancel {
    const stops = [this.#parts.changed.listen(tell), this.#parts.interested?.hearAll()]
    return () => {
      for (const stop of stops.splice(0)) stop?.()
    }
  }

  /** Also tells of a change since `known` was read. */
  follow(known: Command, tell: Follower['tell']): Cancel {
    const { runtime, queues, interested } = this.#parts
    const { commandId, deviceId, madeOn } = known
    const follower = { tell, latest: known }
    const followers = this.#byCommand.get(commandId) ?? new Set()
    this.#byCommand.set(commandId, followers.add(follower))
    const stopHearing = madeOn === runtime.cluster?.nodeId ? undefined : interested?.hearAll()
    if (stopHearing || queues.of(deviceId).open.get(commandId)?.value !== known) {
      Promise.resolve(stopHearing && runtime.cluster?.sync())
        .then(() => this.#catchUp(commandId))
        .catch(() => {})
    }
    return () => {
      if (!followers.delete(follower)) return
      stopHearing?.()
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
      if (stored && stored.timeline.length > follower.latest.timeline.length) pass(follower, stored)
    }
  }
}
