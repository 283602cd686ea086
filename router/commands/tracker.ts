import type { Tracker } from '../../broker/port.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Command } from './command.js'
import { isOnItsWay } from './lifecycle.js'
import { isFresh, type OpenCommands } from './open-commands.js'
import type { Task } from './queue-update.js'

interface Queue {
  readonly open: OpenCommands
  screen(command: Command): boolean
  report(task: Task): void
}

/** Follows one attempt at a command from its commit to its connection, and tells its queue what became of it. */
export function trackerOf(command: Command, queue: Queue, { clock, cluster }: Runtime): Tracker {
  const { commandId, attempts: attempt, expiresAt } = command
  let checkedAt = cluster ? performance.now() : 0
  let isInDoubt = false
  const tracker: Tracker = {
    isWanted: () => {
      const current = queue.open.get(commandId)?.value
      if (!current || isInDoubt || !isOnItsWay(current, attempt)) return false
      // The others may have given this node up while the command waited in line, and then answered a cancellation.
      if (cluster && !cluster.members.holdsLease && !isFresh(checkedAt)) {
        tracker.onLost()
        return false
      }
      return clock.now() < expiresAt && queue.screen(current)
    },
    onDelivered: () => queue.report({ commandId, event: { kind: 'delivered', attempt }, isFact: true }),
    onLost: () => queue.report({ commandId, event: { kind: 'lost', attempt }, isFact: true }),
    onRefused: (code, message) =>
      queue.report({ commandId, event: { kind: 'refused', attempt, failure: { code, message } }, isFact: true }),
  }
  if (cluster) {
    tracker.recheck = () =>
      queue.open.rereadIfOlder(commandId, checkedAt)?.then(
        () => {
          checkedAt = performance.now()
        },
        () => {
          isInDoubt = true
          tracker.onLost()
        },
      )
  }
  return tracker
}
