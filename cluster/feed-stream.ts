import type { Redis } from 'ioredis'
import { dropIfSilent } from '../persistence/redis/connection.js'
import { Replicas } from '../persistence/redis/replicas.js'
import { CLEAR_SCRIPT, FEED, LEFTOVERS } from './feed-scripts.js'

const BLOCK_MS = 1000
/** An entry can hold megabytes, so the number that is asked for at once follows the size of the last ones. */
const MOST_ENTRIES = 64
export const LARGE_READ_BYTES = 2 * 1024 * 1024
/** What has been applied stays for this long or twice that, since it may not have reached a client when the node dies. */
const KEEP_MS = 1000
const MOST_KEPT_BYTES = 32 * 1024 * 1024

export interface Place {
  id: string
  offset: number
}

/** What one flush of one node had for this one. */
export interface FeedEntry extends Place {
  from: string
  sequence: number
  /** How many messages were left out, since this node was too far behind. */
  dropped: number
  bytes: Buffer
}

/** This node's stream in Redis, on a connection of its own. */
export class FeedStream {
  readonly #redis: Redis
  readonly #nodeId: string
  readonly #mostKeptBytes: number
  readonly #replicas: Replicas | undefined
  #count = 1
  #cleared: Place = { id: '0', offset: 0 }
  #nextToClear = { place: this.#cleared, since: 0 }

  constructor(redis: Redis, nodeId: string, options: { replicas: number; maxBacklogBytes: number }) {
    this.#redis = redis
    this.#nodeId = nodeId
    this.#mostKeptBytes = Math.min(MOST_KEPT_BYTES, options.maxBacklogBytes / 4)
    this.#replicas = options.replicas > 0 ? new Replicas(redis, options.replicas) : undefined
  }

  /** Rejects if Redis does not let this user read and clear it. */
  async check(): Promise<void> {
    await this.#clear(this.#cleared)
    await this.#redis.xread('STREAMS', FEED + this.#nodeId, '0')
  }

  /** With `waits`, it takes up to a second if there is nothing. */
  async read(afterId: string, waits: boolean): Promise<FeedEntry[]> {
    try {
      const [key, ms] = [FEED + this.#nodeId, waits ? BLOCK_MS : 1]
      const streams = await this.#redis.xreadBuffer('COUNT', this.#count, 'BLOCK', ms, 'STREAMS', key, afterId)
      const entries = streams?.[0]?.[1].map(entryOf) ?? []
      // A message that a failover takes back is sent again by its publisher, and would then arrive twice.
      if (entries.length > 0) await this.#replicas?.confirm()
      const size = entries.reduce((sum, { bytes }) => sum + bytes.length, 0)
      this.#count = size > LARGE_READ_BYTES ? 1 : Math.min(this.#count * 2, MOST_ENTRIES)
      return entries
    } catch (error) {
      dropIfSilent(this.#redis, error)
      this.#count = 1
      throw error
    }
  }

  async clearOld(applied: Place): Promise<void> {
    const keptBytes = applied.offset - this.#cleared.offset
    const isTooMuch = keptBytes < 0 || keptBytes > this.#mostKeptBytes
    if (!isTooMuch && performance.now() - this.#nextToClear.since < KEEP_MS) return
    const place = isTooMuch ? applied : this.#nextToClear.place
    this.#nextToClear = { place: applied, since: performance.now() }
    if (place !== this.#cleared) await this.#clear(place)
  }

  close(): void {
    this.#replicas?.close()
    this.#redis.disconnect()
  }

  async #clear(place: Place): Promise<void> {
    await this.#redis.eval(CLEAR_SCRIPT, 1, FEED + this.#nodeId, this.#nodeId, place.id, place.offset)
    this.#cleared = place
  }
}

/** What nodes that have left were sent at their end, read or not. Each stream is removed once `take` has had it all. */
export async function takeLeftovers(redis: Redis, take: (entries: FeedEntry[]) => Promise<void>): Promise<void> {
  for (const stream of await redis.smembers(LEFTOVERS)) {
    for (let after: string | undefined = '0'; after !== undefined; ) {
      const entries: FeedEntry[] = (await redis.xrangeBuffer(stream, `(${after}`, '+', 'COUNT', 8)).map(entryOf)
      await take(entries)
      after = entries.at(-1)?.id
    }
    await Promise.all([redis.unlink(stream), redis.srem(LEFTOVERS, stream)])
  }
}

function entryOf([id, [, from, , sequence, , offset, , dropped, , bytes]]: [Buffer, Buffer[]]): FeedEntry {
  const numbers = { sequence: Number(`${sequence}`), offset: Number(`${offset}`), dropped: Number(`${dropped}`) }
  return { id: `${id}`, from: `${from}`, ...numbers, bytes: bytes as Buffer }
}
