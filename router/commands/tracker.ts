import type { Tracker } from '../../broker/port.js'
import type { Nodes } from '../../runtime/nodes.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Command } from './command.js'
import { isOnItsWay } from './lifecycle.js'
import type { OpenCommands } from './open-commands.js'
import type { Task } from './queue-update.js'

const FRESH_FOR_MS = 250

export interface TrackedQueue {
  readonly open: OpenCommands
  screen(command: Command): boolean
  report(task: Task): void
}

/**
 * Memory says whether a command is still wanted, so that must be current. While the store's answer was held up or this
 * node was frozen, another node may have cancelled the command, or given this one up.
 */
export function currencyCheck(nodes: Nodes): { recheck: Tracker['recheck']; isCurrent(): boolean } {
  const decidedAt = performance.now()
  let hasFailed = false
  const fail = (): void => {
    hasFailed = true
  }
  return {
    recheck: () => (performance.now() - decidedAt < FRESH_FOR_MS ? undefined : nodes.appliedHere()?.catch(fail)),
    isCurrent: () => nodes.holdsLease && !hasFailed,
  }
}

/** Follows one attempt at a command from its commit to its connection, and tells its queue what became of it. */
export function trackerOf(command: Command, queue: TrackedQueue, { clock, nodes }: Runtime): Tracker {
  const { commandId, attempts: attempt, expiresAt } = command
  const { recheck, isCurrent } = currencyCheck(nodes)
  const onLost = (): void => queue.report({ commandId, event: { kind: 'lost', attempt }, isFact: true })
  return {
    recheck,
    isWanted: () => {
      const current = queue.open.get(commandId)
      if (!current || !isOnItsWay(current, attempt)) return false
      if (isCurrent()) return clock.now() < expiresAt && queue.screen(current)
      onLost()
      return false
    },
    onDelivered: () => queue.report({ commandId, event: { kind: 'delivered', attempt }, isFact: true }),
    onLost,
    onRefused: (code, message) =>
      queue.report({ commandId, event: { kind: 'refused', attempt, failure: { code, message } }, isFact: true }),
  }
}
