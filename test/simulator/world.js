import { Process } from './event-loop.js'
import { RedisModel } from './redis-model.js'

// A start loads these when it needs them, which would take real time.
await (await import('../../dist/platforms/platforms.js')).loadPlatforms()
await import('../../dist/persistence/redis/redis-backend.js')
await import('../../dist/cluster/open.js')

/** What the simulated nodes share: the time, the network and Redis. */
export function newWorld(loop, { random, latency, trace }) {
  const redisProcess = new Process(loop)
  const redis = new RedisModel({ after: (ms, callback) => redisProcess.after(ms, callback), replicationMs: latency })
  // The CA would take real time to make, and no client here speaks TLS.
  redis.data.hset('signalbox:records', 'tls/authority', Buffer.from('1:{}'))
  return { loop, redis, redisProcess, latency, random, trace }
}
