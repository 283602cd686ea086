import { type Due, LOOK_AHEAD_MS } from '../persistence/due-index.js'
import { FeedChannel } from '../runtime/feed-channel.js'
import type { Runtime } from '../runtime/runtime.js'

/** The node that runs the deadlines would find a new one at its next tick, which is too late for what is due before. */
export function shareDeadlines(cluster: { runtime: Runtime; id: string; deadlineRunner: string | undefined }): void {
  const { due, clock } = cluster.runtime
  const hints = new FeedChannel<Due>(cluster.runtime, 'due')
  hints.listen((entry) => due.added.emit(entry))
  due.added.listen((entry) => {
    const node = entry.at < clock.now() + LOOK_AHEAD_MS ? cluster.deadlineRunner : undefined
    if (node !== undefined && node < cluster.id) hints.notify(entry, { node })
  })
}
