import type { Peer, Tracker } from '../../../broker/port.js'
import type { MessageProperties } from '../../../common/message-properties.js'
import type { Runtime } from '../../../persistence/runtime.js'
import { type Command, isOpen } from '../../../router/commands/command.js'
import { commandProperties } from '../../../router/commands/properties.js'
import type { Queues } from '../../../router/commands/queues.js'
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
    let isInDoubt = false
    return {
      ...quiet,
      // A node that was frozen may have been given up, and the job cancelled without it.
      recheck: () =>
        this.#runtime.cluster?.members.holdsLease === false
          ? queue.open.reread(commandId).catch(() => {
              isInDoubt = true
            })
          : undefined,
      isWanted: () => {
        const current = isInDoubt ? undefined : queue.open.get(commandId)?.value
        return current !== undefined && (current.attempts > 0 || this.#runtime.clock.now() < current.expiresAt)
      },
      onRefused: (code, message) =>
        queue.report({ commandId, event: { kind: 'refused', attempt, failure: { code, message } }, isFact: true }),
    }
  }
}
