import type { BrokerParts } from '../../broker/broker.js'
import type { Delivery, OtherNodes } from '../../broker/delivery/dispatcher.js'
import { type Envelope, lower } from '../../broker/delivery/envelope.js'
import type { Route, Routes } from '../../broker/delivery/routes.js'
import type { SharedGroup } from '../../broker/delivery/shared-groups.js'
import { isFor, type Target } from '../../broker/delivery/target.js'
import { shorten } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Cluster } from '../cluster.js'
import { type Orders, packForwarded } from './forwarded.js'

const LARGEST_UNAWAITED_BYTES = 4096

/**
 * Passes a message on to the nodes that have a subscriber for it, in the commit that its acknowledgment waits for.
 * Only the node that took it stores it and shows it to the router, so a request or a reaction is acted on once.
 */
export class Forwarder implements OtherNodes {
  readonly #runtime: Runtime
  readonly #cluster: Cluster
  readonly #routes: Routes
  readonly #backlogs: FeedChannel<string>

  constructor(cluster: Cluster, { runtime, dispatcher, clients }: BrokerParts) {
    this.#runtime = runtime
    this.#cluster = cluster
    this.#routes = dispatcher.routes
    this.#backlogs = new FeedChannel(runtime, 'backlog', (clientId) => clients.get(clientId)?.peer?.catchUp())
  }

  needsCommit(route: Route): boolean {
    return !this.#cluster.holdsLease || mayLeaveNode(route)
  }

  pass(envelope: Envelope, delivery: Delivery): Promise<void> | undefined {
    const { store, drops } = this.#runtime
    if (envelope.isLocal || (delivery.route && !mayLeaveNode(delivery.route))) return undefined
    const change = new Change()
    if (!this.#post(change, envelope, delivery)) return undefined
    const passed = store.commit(change).catch(() => {
      const message = 'Could not pass a QoS 0 message on to the other nodes'
      drops.record('cluster_message_lost', { topic: shorten(envelope.topic) }, message)
    })
    // Nothing is promised at QoS 0, but a sender that is faster than Redis must be slowed.
    return envelope.payload.length > LARGEST_UNAWAITED_BYTES || store.isBehind ? passed : undefined
  }

  stage(change: Change, envelope: Envelope, delivery: Delivery): void {
    if (envelope.isLocal) return
    const isPosted = this.#post(change, envelope, delivery)
    // Any write will do: Redis refuses it if this node has been given up, and so may have missed a subscription.
    if (!isPosted && envelope.qos > 0 && !this.#cluster.holdsLease) this.#backlogs.post(change, '', { node: '' })
    if (delivery.entries.length > 0) this.#followEntries(change, delivery)
  }

  /** Returns whether any node is sent it. */
  #post(change: Change, envelope: Envelope, { targets, entries, route }: Delivery): boolean {
    const orders = new Map<string, Orders>()
    for (const nodeId of route?.nodes ?? []) orders.set(nodeId, {})
    targets.forEach((target, index) => {
      const { session, group } = target
      const { id: sessionId, clientId } = session.record
      const isSpare = this.#needsSpare(target, envelope)
      const nodeId = isSpare ? this.#cluster.id : this.#nodeOf(target)
      if (!nodeId || !isFor(target, envelope)) return
      const own = orders.get(nodeId) ?? (isSpare ? { isSpare } : route ? {} : { isHandOver: true })
      const key = entries[index]?.key
      orders.set(nodeId, own)
      if (group) {
        own.chosen ??= []
        own.chosen.push({ group, sessionId, clientId, qos: lower(envelope.qos, target.qos), key })
      } else if (key) {
        own.queued ??= []
        own.queued.push([clientId, key])
      }
    })
    for (const [nodeId, own] of orders) this.#cluster.postMessage(change, nodeId, packForwarded(envelope, own))
    return orders.size > 0
  }

  #followEntries(change: Change, { targets, entries }: Delivery): void {
    const nodes = targets.map((target) => this.#nodeOf(target))
    change.afterCommit(() => {
      targets.forEach((target, index) => {
        const [entry, nodeId] = [entries[index], this.#nodeOf(target)]
        if (!entry) return
        // The node that is sent a message counts it from there on.
        if (nodes[index]) target.session.queue?.adjust(-1, -entry.size)
        // Its client has logged in there since the message was staged.
        if (nodeId && nodeId !== nodes[index]) this.#backlogs.notify(target.session.record.clientId, { node: nodeId })
      })
    })
  }

  /** For a clean member on this node, of a group that would outlast the node. */
  #needsSpare({ session, group, qos }: Target, envelope: Envelope): boolean {
    if (!group || !session.isHere || session.queue || lower(qos, envelope.qos) === 0) return false
    const shared = this.#routes.groups.get(group)
    return shared !== undefined && spansNodes(shared)
  }

  #nodeOf({ session }: Target): string | undefined {
    const nodeId = session.otherNode
    return nodeId === this.#cluster.id ? undefined : nodeId
  }
}

function isElsewhere({ session }: Target): boolean {
  return session.otherNode !== undefined
}

function spansNodes({ members }: SharedGroup): boolean {
  for (const member of members.values()) if (isElsewhere(member)) return true
  return false
}

function mayLeaveNode({ nodes, targets, groups }: Route): boolean {
  return nodes.length > 0 || targets.some(isElsewhere) || groups.some(spansNodes)
}
