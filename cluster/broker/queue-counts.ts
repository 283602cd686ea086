import type { BrokerParts } from '../../broker/broker.js'
import { FeedChannel } from '../../runtime/feed-channel.js'

interface Count {
  clientId: string
  messages: number
  bytes: number
  /** The node that has the client tells all that the queue holds, and the others what they have changed. */
  isTotal?: boolean
}

/** Has each node know how full the queues are, so that it keeps their limits. */
export function shareQueueCounts({ runtime, sessions, dispatcher }: BrokerParts): void {
  const channel = new FeedChannel<Count>(runtime, 'queue')
  const untold = new Map<string, Count>()

  channel.listen(({ clientId, messages, bytes, isTotal }) => {
    const { queue, isHere } = sessions.stored(clientId) ?? {}
    if (!isTotal) queue?.count(messages, bytes)
    else if (!isHere) queue?.count(messages - queue.length, bytes - queue.bytes)
  })

  // A message that comes and goes within the moment costs the other nodes nothing.
  const take = (id: string, change: Count): Count | undefined => {
    const { record, queue, isHere } = sessions.stored(change.clientId) ?? {}
    untold.delete(id)
    if (record?.id !== id || !queue || (change.messages === 0 && change.bytes === 0)) return undefined
    return isHere ? { ...change, messages: queue.length, bytes: queue.bytes, isTotal: true } : change
  }
  // A total that meets another node's messages on their way is a little off there, and this is the last one.
  sessions.updated.listen((change, { id, clientId, record }) => {
    const queue = record?.idleSince ? sessions.stored(clientId)?.queue : undefined
    if (!queue) return
    Object.assign(untold.get(id) ?? {}, { messages: 0, bytes: 0 })
    channel.post(change, { clientId, messages: queue.length, bytes: queue.bytes, isTotal: true })
  })
  dispatcher.space.onCorrect = ({ clientId }, messages, bytes) =>
    channel.notify({ clientId, messages, bytes, isTotal: true })
  dispatcher.space.onAdjust = ({ id, clientId }, messages, bytes) => {
    const change = untold.get(id) ?? { clientId, messages: 0, bytes: 0 }
    change.messages += messages
    change.bytes += bytes
    if (untold.has(id)) return
    untold.set(id, change)
    channel.notifySoon(id, () => take(id, change))
  }
}
