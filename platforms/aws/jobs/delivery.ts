import type { Peer, Tracker } from '../../../broker/port.js'
import type { MessageProperties } from '../../../common/message-properties.js'
import { type Command, isOpen } from '../../../router/commands/command.js'
import { commandProperties } from '../../../router/commands/properties.js'
import type { Queues } from '../../../router/commands/queues.js'
import { currencyCheck } from '../../../router/commands/tracker.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { aws } from './dialect.js'

/**
 * Follows the messages that bring a device a job's document. They go straight to a connection and never into a session's
 * queue, where they could outlive the job.
 */
export class JobDelivery {
  readonly #runtime: Runtime
  readonly #queues: Queues

  constructor({ runtime, queues }: { runtime: Runtime; queues: Queues }) {
    this.#runtime = runtime
    this.#queues = queues
  }

  properties(job: Command | undefined, peer: Peer): MessageProperties | undefined {
    return job && commandProperties(aws, job, peer, this.#runtime.clock.now())
  }

  /** With no job, it lets the message go and takes no notice of what becomes of it. */
  tracker(job: Command | undefined): Tracker {
    const quiet = { onDelivered: (): void => {}, onLost: (): void => {} }
    if (!job || !isOpen(job)) return { ...quiet, isWanted: () => true, onRefused: () => {} }
    const { commandId, deviceId, attempts: attempt } = job
    const queue = this.#queues.of(deviceId)
    const { recheck, isCurrent } = currencyCheck(this.#runtime.nodes)
    return {
      ...quiet,
      recheck,
      isWanted: () => {
        const current = isCurrent() ? queue.open.get(commandId) : undefined
        return current !== undefined && (current.attempts > 0 || this.#runtime.clock.now() < current.expiresAt)
      },
      onRefused: (code, message) =>
        queue.report({ commandId, event: { kind: 'refused', attempt, failure: { code, message } }, isFact: true }),
    }
  }
}
