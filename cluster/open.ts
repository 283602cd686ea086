import type { BrokerParts } from '../broker/broker.js'
import type { Feature } from '../common/feature.js'
import type { Sequence } from '../common/ids.js'
import type { Backend } from '../persistence/backend.js'
import type { StoreOptions } from '../persistence/open-store.js'
import { connectRedis } from '../persistence/redis/connection.js'
import { linkToRedis } from '../persistence/redis/redis-backend.js'
import type { Runtime } from '../runtime/runtime.js'
import { shareBroker } from './broker/share-broker.js'
import { Cluster } from './cluster.js'
import { Feed } from './feed.js'
import { FeedStream } from './feed-stream.js'
import { NodeBackend } from './node-backend.js'

interface Options extends StoreOptions {
  redisUrl: string
  redisReplicas: number
  maxNodeBacklogBytes: number
  nodeTimeoutSeconds: number
  workspace: string
}

/** All that the server sees of the cluster. It joins at its start. */
export interface ClusterNode extends Feature {
  runtime: Runtime
  /** Call it before the broker starts, and start what it gives after that. */
  shareBroker(parts: BrokerParts): Feature
}

/** The back end for this node's store, and what makes a node of it once that is open. */
export async function connectNode(
  options: Options,
  nodeId: string,
  sequence: Sequence,
): Promise<{ backend: Backend; nodeOn(base: Omit<Runtime, 'nodes'>): ClusterNode }> {
  const { redisUrl, redisReplicas: replicas, maxNodeBacklogBytes: maxBacklogBytes, log, signal } = options
  const forFeed = await (options.connect ?? connectRedis)(redisUrl, log, signal)
  const link = await linkToRedis(redisUrl, options, true).catch((error) => {
    forFeed.disconnect()
    throw error
  })
  const feed = new Feed(new FeedStream(forFeed, nodeId, { replicas, maxBacklogBytes }))
  const backend = new NodeBackend({ link, feed, nodeId, sequence, maxBacklogBytes })
  const settings = { SIGNALBOX_REDIS_REPLICAS: replicas, SIGNALBOX_WORKSPACE: options.workspace }
  return {
    backend,
    nodeOn(base) {
      const cluster = new Cluster(base, { nodeId, backend, feed, settings, timeoutSeconds: options.nodeTimeoutSeconds })
      return {
        runtime: cluster.runtime,
        start: () => cluster.start(),
        stop: () => cluster.stop(),
        shareBroker: (parts) => shareBroker(cluster, link.redis, parts),
      }
    },
  }
}
