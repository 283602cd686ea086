import type { Redis } from 'ioredis'
import type { BrokerParts } from '../../broker/broker.js'
import { messageOf, Refusal } from '../../common/errors.js'
import { shorten } from '../../common/text.js'
import type { Cluster } from '../cluster.js'
import { takeLeftovers } from '../feed-stream.js'
import { framesOf } from '../frames.js'
import { unpackForwarded } from './forwarded.js'

/** Waiting for the store after each entry would make a busy group's messages many seconds late. */
const STEP_BYTES = 1024 * 1024
const OVERFLOWED =
  'A group may have missed messages: too many waited for a node that had died (SIGNALBOX_MAX_NODE_BACKLOG_BYTES)'

/**
 * Looks through the messages that were on their way to a node which has left. A queue keeps its messages, and a clean
 * session has ended with its node. But a group has other members.
 */
export class Salvage {
  readonly #cluster: Cluster
  readonly #redis: Redis
  readonly #parts: BrokerParts

  constructor(cluster: Cluster, redis: Redis, parts: BrokerParts) {
    this.#cluster = cluster
    this.#redis = redis
    this.#parts = parts
  }

  start(): void {
    this.#parts.runtime.store.recovery.onRepair(() => this.#cluster.isLeader && this.#run())
  }

  async #run(): Promise<void> {
    const { store } = this.#parts.runtime
    let unsettled = 0
    // Only from here on does no node send to the one that has left any more.
    await this.#cluster.appliedEverywhere()
    await takeLeftovers(this.#redis, async (entries) => {
      for (const { bytes, dropped } of entries) {
        if (dropped > 0) this.#parts.runtime.drops.record('cluster_gap', { count: dropped }, OVERFLOWED, dropped)
        for (const { kind, body } of framesOf(bytes)) if (kind === '') this.#handOver(body)
        unsettled += bytes.length
      }
      if (entries.length > 0 && unsettled < STEP_BYTES) return
      unsettled = 0
      await store.settled()
      if (store.outage) throw store.outage
    }).catch((error) => {
      throw new Refusal('store_unavailable', messageOf(error))
    })
  }

  #handOver(message: Buffer): void {
    const { runtime, dispatcher } = this.#parts
    const [envelope, { chosen = [] }] = unpackForwarded(message)
    for (const { group, qos, key } of chosen) {
      if (key !== undefined) continue
      if (qos === 1) dispatcher.handOver(envelope, group)
      if (qos < 2) continue
      // [MQTT-4.8.2-5]
      const text = "A group's QoS 2 message may be lost: its member's node has died, and no other member may be sent it"
      runtime.drops.record('cluster_message_lost', { topic: shorten(envelope.topic) }, text)
    }
  }
}
