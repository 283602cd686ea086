import { randomUUID } from 'node:crypto'
import type { Redis } from 'ioredis'
import { messageOf, SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { runSliced } from '../../common/slices.js'
import {
  type Backend,
  type Entry,
  PAGE_BYTES,
  type RangePage,
  type RangeQuery,
  type Span,
  StoreFull,
} from '../backend.js'
import type { Write } from '../change.js'
import { claimRedis, EPOCH_KEY, OWNER_KEY } from './claim.js'
import { COMMAND_TIMEOUT_MS, connectRedis, redisAddress, warnOfUnsafeRedis } from './connection.js'
import { packBatch, RANGE_SCRIPT, unpackRecord, WRITE_SCRIPT } from './scripts.js'
import { type DataKeys, readSnapshot, replaceEntries } from './whole-store.js'

const RECORDS_KEY = 'signalbox:records'
const INDEX_KEY = 'signalbox:index'
const MAX_GATHERED_READS = 500
const LIVE_KEYS: DataKeys = [RECORDS_KEY, INDEX_KEY]
/** The slowest pace at which Redis still counts as writing: 5 MB a second. */
const SLOWEST_BYTES_PER_MS = 5000

interface ScriptedRedis extends Redis {
  writeBatch(...args: (string | number | Buffer)[]): Promise<number[]>
  readRangeBuffer(...args: (string | number)[]): Promise<Buffer[]>
}

export class RedisBackend implements Backend {
  readonly kind = 'redis'
  readonly #redis: ScriptedRedis
  readonly #listener: Redis
  readonly #claim: string
  readonly #away: Error
  #epoch = 0
  #epochKey = EPOCH_KEY
  #reads: { keys: string[]; records: Promise<(Buffer | null)[]> } | undefined

  static async open(url: string, log: Log, signal?: AbortSignal, isCluster = false): Promise<RedisBackend> {
    const redis = await connectRedis(url, log, signal)
    let listener: Redis | undefined
    try {
      listener = await connectRedis(url, log, signal)
      await warnOfUnsafeRedis(redis, log)
      const backend = new RedisBackend(redis, listener, await claimRedis(redis, listener, isCluster), redisAddress(url))
      if (isCluster) backend.#epochKey = `${EPOCH_KEY}:${randomUUID()}`
      return backend
    } catch (error) {
      redis.disconnect()
      listener?.disconnect()
      if (error instanceof SetupError || signal?.aborted) throw error
      throw new SetupError(`Cannot use Redis at ${redisAddress(url)}: ${messageOf(error)}`)
    }
  }

  private constructor(redis: Redis, listener: Redis, claim: string, address: string) {
    redis.defineCommand('writeBatch', { numberOfKeys: 4, lua: WRITE_SCRIPT })
    redis.defineCommand('readRange', { numberOfKeys: 2, lua: RANGE_SCRIPT })
    redis.on('close', () => this.#epoch++)
    this.#redis = redis as ScriptedRedis
    this.#listener = listener
    this.#claim = claim
    this.#away = new Error(`Redis at ${address} is not reachable`)
  }

  async get(key: string): Promise<Entry | undefined> {
    const { keys, records } = this.#gatherReads()
    const index = keys.push(key) - 1
    const record = (await records)[index]
    return record ? { key, ...unpackRecord(record) } : undefined
  }

  async range({ from, to, limit, offset = 0, reverse, keysOnly }: RangeQuery, keys = LIVE_KEYS): Promise<RangePage> {
    const page = await this.#redis
      .readRangeBuffer(...keys, from, to, offset, limit, reverse ? 1 : 0, keysOnly ? 0 : PAGE_BYTES)
      .catch(this.#explain)
    const entries: Entry[] = []
    for (let index = 0; index < page.length; index += 2) {
      entries.push({ key: String(page[index]), ...unpackRecord(page[index + 1] as Buffer) })
    }
    const bytes = entries.reduce((sum, { value }) => sum + value.length, 0)
    return { entries, more: entries.length === limit || bytes > PAGE_BYTES }
  }

  count({ from, to }: Span): Promise<number> {
    return this.#redis.zlexcount(INDEX_KEY, `[${from}`, `(${to}`).catch(this.#explain)
  }

  async write(commits: readonly (readonly Write[])[], useReserve = false): Promise<number[]> {
    const batch = await runSliced(packBatch(commits))
    let bytes = 0
    for (const writes of commits) for (const { value } of writes) bytes += value?.length ?? 0
    // A large write is no outage, and the reads behind it wait as long. This holds until the next write.
    this.#redis.options.commandTimeout = COMMAND_TIMEOUT_MS + Math.floor(bytes / SLOWEST_BYTES_PER_MS)
    return this.#redis
      .writeBatch(
        RECORDS_KEY,
        INDEX_KEY,
        OWNER_KEY,
        this.#epochKey,
        this.#claim,
        batch,
        this.#epoch,
        Number(useReserve),
      )
      .catch(this.#explain)
  }

  snapshot(): AsyncGenerator<Entry[]> {
    return readSnapshot(this.#redis, LIVE_KEYS, (query, keys) => this.range(query, keys))
  }

  replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    return replaceEntries(this.#redis, LIVE_KEYS, this.#claim, pages)
  }

  onLost(listener: (cause: Error) => void): void {
    this.#redis.on('reconnecting', () => listener(this.#away))
  }

  async close(): Promise<void> {
    // Leaving the channel first lets a successor see at once that the claim is free. A frozen Redis would not answer.
    if (this.#redis.status === 'ready') await this.#listener.unsubscribe().catch(() => {})
    this.#listener.disconnect()
    this.#redis.disconnect()
  }

  /** The reads of one turn of the event loop share a round trip. */
  #gatherReads(): { keys: string[]; records: Promise<(Buffer | null)[]> } {
    if (this.#reads && this.#reads.keys.length < MAX_GATHERED_READS) return this.#reads
    const keys: string[] = []
    const records = new Promise(setImmediate).then(() => {
      if (this.#reads?.keys === keys) this.#reads = undefined
      return this.#redis.hmgetBuffer(RECORDS_KEY, ...keys).catch(this.#explain)
    })
    this.#reads = { keys, records }
    return this.#reads
  }

  readonly #explain = (error: Error): never => {
    if (error.name === 'ReplyError') {
      const Failure = /\bOOM\b/.test(error.message) ? StoreFull : Error
      throw new Failure(`Redis says: ${error.message.replace(/ script: .*/, '')}`)
    }
    // On a silent connection each later command would wait out its timeout too, and TCP may never give up.
    if (error.message === 'Command timed out' && this.#redis.status === 'ready') this.#redis.stream.destroy()
    throw this.#away
  }
}
