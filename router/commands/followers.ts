import type { Cancel, Clock } from '../../common/clock.js'
import type { Signal } from '../../common/signal.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import type { Queues } from './queues.js'

type Follower = (command: Command | undefined, isRemote?: boolean) => void

interface Parts {
  clock: Clock
  changed: Signal<[Command, boolean?]>
  queues: Queues
  records: CommandRecords
}

/** Another node's step may be heard of after a later one that this node took or read. */
function isStale(step: Command, latest: Command): boolean {
  return step.timeline.length < latest.timeline.length
}

/** Tells those who follow a command of each change to it. */
export class Followers {
  readonly #parts: Parts
  readonly #byCommand = new Map<string, Set<Follower>>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.changed.listen((command, isRemote) => {
      for (const follower of this.#byCommand.get(command.commandId) ?? []) follower(command, isRemote)
    })
  }

  /** Nobody is left waiting on a server that stops. */
  stop(): void {
    for (const followers of this.#byCommand.values()) for (const follower of followers) follower(undefined)
  }

  /** Also tells of a change since `known` was read. `undefined` means that no more news will come. */
  follow(known: Command, follower: Follower): Cancel {
    const { commandId, deviceId } = known
    const followers = this.#byCommand.get(commandId) ?? new Set()
    let hasNews = false
    let latest = known
    const pass: Follower = (command, isRemote) => {
      if (command && isRemote && isStale(command, latest)) return
      latest = command ?? latest
      hasNews = true
      follower(command)
    }
    const catchUp = (stored: Command | undefined): void => {
      if (!hasNews && followers.has(pass) && stored && stored.timeline.length > known.timeline.length) pass(stored)
    }
    this.#byCommand.set(commandId, followers.add(pass))
    const open = this.#parts.queues.of(deviceId).open.get(commandId)?.value
    if (open !== known)
      this.#parts.records.read(commandId).then(
        (record) => catchUp(record?.value),
        () => {},
      )
    return () => {
      if (followers.delete(pass) && followers.size === 0) this.#byCommand.delete(commandId)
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
      const cancelTimer = this.#parts.clock.after(ms, finish)
      const unfollow = this.follow(known, (command) => {
        latest = command ?? latest
        if (!command || !isOpen(command)) finish()
      })
    })
  }
}
