import type { Redis } from 'ioredis'
import MQEmitterRedis from 'mqemitter-redis'
import type { Log } from '../../common/log.js'
import { connectRedis } from '../redis/connection.js'
import { keepSubscribed } from '../redis/subscription.js'

/** Bytes from each node to all nodes, in order and at most once. */
export interface Bus {
  send(bytes: Buffer): Promise<void>
  /** `onGap` is called when some may have been missed. */
  listen(onBytes: (bytes: Buffer) => void, onGap: () => void): Promise<void>
  close(): void
}

interface Emitter {
  on(topic: string, listener: (message: { payload: Buffer }, done: () => void) => void): void
  emit(message: { topic: string; payload: Buffer }, done: (error?: Error) => void): void
}

const createEmitter = MQEmitterRedis as unknown as (options: { subConn: Redis; pubConn: Redis }) => Emitter

export async function openBus(url: string, log: Log, signal?: AbortSignal): Promise<Bus> {
  const [subConn, pubConn] = await Promise.all([connectRedis(url, log, signal), connectRedis(url, log, signal)])
  const emitter = createEmitter({ subConn, pubConn })
  // Channels are shared by all of a Redis's databases.
  const topic = `signalbox:nodes:${pubConn.options.db ?? 0}`
  // Its errors are those of the connections, and the store reports those.
  ;(emitter as unknown as { state: NodeJS.EventEmitter }).state.on('error', () => {})
  return {
    send: (payload) =>
      new Promise((resolve, reject) =>
        emitter.emit({ topic, payload }, (error) => (error ? reject(error) : resolve())),
      ),
    listen(onBytes, onGap) {
      emitter.on(topic, ({ payload }, done) => {
        onBytes(payload)
        done()
      })
      // The emitter subscribes too, but only once, and says nothing if that fails.
      return keepSubscribed(subConn, topic, onGap)
    },
    close() {
      subConn.disconnect()
      pubConn.disconnect()
    },
  }
}
