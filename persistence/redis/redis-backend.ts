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
  type Receipt,
  type Span,
  StoreFull,
  Unanswered,
} from '../backend.js'
import type { Write } from '../change.js'
import { claimRedis, OWNER_KEY, WRITER_KEY } from './claim.js'
import {
  COMMAND_TIMEOUT_MS,
  type Connect,
  checkRedis,
  connectRedis,
  dropIfSilent,
  redisAddress,
  riskySettings,
} from './connection.js'
import { Replicas, ReplicasMissing } from './replicas.js'
import { packBatch, RANGE_SCRIPT, type ScriptParts, unpackRecord, writeScript } from './scripts.js'
import { type DataKeys, readSnapshot, replaceEntries } from './whole-store.js'

export const RECORDS_KEY = 'signalbox:records'
const INDEX_KEY = 'signalbox:index'
const MAX_GATHERED_READS = 500
const LIVE_KEYS: DataKeys = [RECORDS_KEY, INDEX_KEY]
/** The slowest pace at which Redis still counts as writing: 5 MB a second. */
const SLOWEST_BYTES_PER_MS = 5000

interface ScriptedRedis extends Redis {
  writeBatch(...args: (string | number | Buffer)[]): Promise<string>
  readRangeBuffer(...args: (string | number)[]): Promise<Buffer[]>
}

interface Options {
  log: Log
  signal?: AbortSignal
  redisReplicas?: number
  connect?: Connect
}

/** The connections of a server that has claimed its Redis. */
export interface Link {
  redis: Redis
  listener: Redis
  claim: string
  replicas: Replicas | undefined
  log: Log
  address: string
}

/** `isShared` claims it for several servers together. */
export async function linkToRedis(url: string, options: Options, isShared = false): Promise<Link> {
  const { log, signal, redisReplicas = 0, connect = connectRedis } = options
  const redis = await connect(url, log, signal)
  const replicas = redisReplicas > 0 ? new Replicas(redis, redisReplicas) : undefined
  let listener: Redis | undefined
  try {
    listener = await connect(url, log, signal)
    await checkRedis(redis, url, log)
    const claim = await claimRedis(redis, listener, isShared)
    await replicas?.untilPresent(log, signal)
    return { redis, listener, claim, replicas, log, address: redisAddress(url) }
  } catch (error) {
    redis.disconnect()
    listener?.disconnect()
    replicas?.close()
    if (error instanceof SetupError || signal?.aborted) throw error
    throw new SetupError(`Cannot use Redis at ${redisAddress(url)}: ${messageOf(error)}`)
  }
}

/** With what the end of the script has added. */
export type RedisReceipt = Receipt & { id: number; offset: number }

export class RedisBackend implements Backend {
  readonly kind = 'redis'
  /** For the script's parts. */
  protected furtherArguments = (): (string | number)[] => []
  readonly #redis: ScriptedRedis
  readonly #listener: Redis
  readonly #claim: string
  readonly #writerKey: string
  readonly #replicas: Replicas | undefined
  readonly #log: Log
  readonly #away: Error
  #onLost = (_cause: Error): void => {}
  #epoch = 0
  #lastWriteId = 0
  #reads: { keys: string[]; records: Promise<(Buffer | null)[]> } | undefined

  constructor({ redis, listener, claim, replicas, log, address }: Link, writerKey = WRITER_KEY, parts?: ScriptParts) {
    redis.defineCommand('writeBatch', { numberOfKeys: 4, lua: writeScript(parts) })
    redis.defineCommand('readRange', { numberOfKeys: 2, lua: RANGE_SCRIPT })
    redis.on('close', () => this.#epoch++)
    this.#redis = redis as ScriptedRedis
    this.#listener = listener
    this.#claim = claim
    this.#writerKey = writerKey
    this.#replicas = replicas
    this.#log = log
    this.#away = new Error(`Redis at ${address} is not reachable`)
  }

  async get(key: string): Promise<Entry | undefined> {
    const { keys, records } = this.#gatherReads()
    const index = keys.push(key) - 1
    const record = (await records)[index]
    return record ? { key, ...unpackRecord(record) } : undefined
  }

  async range({ from, to, limit, offset = 0, reverse, keysOnly }: RangeQuery, keys = LIVE_KEYS): Promise<RangePage> {
    const page = await this.confirmed(
      this.#redis.readRangeBuffer(...keys, from, to, offset, limit, reverse ? 1 : 0, keysOnly ? 0 : PAGE_BYTES),
    )
    const entries: Entry[] = []
    for (let index = 0; index < page.length; index += 2) {
      entries.push({ key: String(page[index]), ...unpackRecord(page[index + 1] as Buffer) })
    }
    const bytes = entries.reduce((sum, { value }) => sum + value.length, 0)
    return { entries, more: entries.length === limit || bytes > PAGE_BYTES }
  }

  count({ from, to }: Span): Promise<number> {
    return this.confirmed(this.#redis.zlexcount(INDEX_KEY, `[${from}`, `(${to}`))
  }

  async write(commits: readonly (readonly Write[])[], useReserve = false): Promise<RedisReceipt> {
    const batch = await runSliced(packBatch(commits))
    let bytes = 0
    for (const writes of commits) for (const { value } of writes) bytes += value?.length ?? 0
    // A large write is no outage, and the reads behind it wait as long. This holds until the next write.
    this.#redis.options.commandTimeout = COMMAND_TIMEOUT_MS + Math.floor(bytes / SLOWEST_BYTES_PER_MS)
    // While they are missing, a write is refused before it is made.
    if (this.#replicas?.areMissing) await this.#replicas.confirm().catch(this.#explain)
    if (this.#redis.status !== 'ready') throw this.#away
    return this.#runScript(batch, useReserve, ++this.#lastWriteId).catch((error) => {
      throw error === this.#away || error instanceof ReplicasMissing ? new Unanswered(error.message) : error
    })
  }

  /** A write that is cut off leaves its connection, so this comes on a later one, which keeps that write out. */
  async settle(): Promise<RedisReceipt | undefined> {
    const receipt = await this.writeNothing()
    return receipt.id === this.#lastWriteId ? receipt : undefined
  }

  /** Gives the receipt of the last write that was stored. It may be called during a write. */
  protected writeNothing(): Promise<RedisReceipt> {
    return this.#runScript('', true, 0)
  }

  async #runScript(batch: Buffer | string, useReserve: boolean, writeId: number): Promise<RedisReceipt> {
    const keys = [RECORDS_KEY, INDEX_KEY, OWNER_KEY, this.#writerKey]
    const own = [this.#claim, batch, this.#epoch, Number(useReserve), writeId]
    const receipt = await this.confirmed(this.#redis.writeBatch(...keys, ...own, ...this.furtherArguments()))
    const [id = 0, position = 0, offset = 0, ...conflicts] = receipt.trim().split(' ').map(Number)
    return { id, position, offset, conflicts }
  }

  snapshot(): AsyncGenerator<Entry[]> {
    return readSnapshot(this.#redis, LIVE_KEYS, (query, keys) => this.range(query, keys))
  }

  async replace(pages: AsyncIterable<Entry[]>): Promise<void> {
    await replaceEntries(this.#redis, LIVE_KEYS, this.#claim, pages)
    await this.#replicas?.untilPresent(this.#log)
  }

  async riskySettings(): Promise<string[]> {
    return riskySettings(this.#redis, await this.#redis.info().catch(this.#explain))
  }

  onLost(listener: (cause: Error) => void): void {
    this.#onLost = listener
    this.#redis.on('reconnecting', () => listener(this.#away))
  }

  async close(): Promise<void> {
    // Leaving the channel first lets a successor see at once that the claim is free. A frozen Redis would not answer.
    if (this.#redis.status === 'ready') await this.#listener.unsubscribe().catch(() => {})
    this.#listener.disconnect()
    this.#replicas?.close()
    this.#redis.disconnect()
  }

  /** The reads of one turn of the event loop share a round trip. */
  #gatherReads(): { keys: string[]; records: Promise<(Buffer | null)[]> } {
    if (this.#reads && this.#reads.keys.length < MAX_GATHERED_READS) return this.#reads
    const keys: string[] = []
    const records = new Promise(setImmediate).then(() => {
      if (this.#reads?.keys === keys) this.#reads = undefined
      return this.confirmed(this.#redis.hmgetBuffer(RECORDS_KEY, ...keys))
    })
    this.#reads = { keys, records }
    return this.#reads
  }

  /** A read waits for the replicas as a write does, or a reply could promise what a failover then takes back. */
  protected confirmed<Result>(command: Promise<Result>): Promise<Result> {
    const replicas = this.#replicas
    if (!replicas) return command.catch(this.#explain)
    // Redis has carried the command out by then, so no error of its own may pass for a refusal of that.
    const unconfirmed = (error: Error): never => {
      throw error.name === 'ReplyError' ? new ReplicasMissing(`Redis says: ${error.message}`) : error
    }
    return command.then((result) => replicas.confirm().then(() => result, unconfirmed)).catch(this.#explain)
  }

  readonly #explain = (error: Error): never => {
    if (error instanceof ReplicasMissing) {
      this.#onLost(error)
      throw error
    }
    if (error.name === 'ReplyError') {
      const Failure = /\bOOM\b/.test(error.message) ? StoreFull : Error
      throw new Failure(`Redis says: ${error.message.replace(/ script: .*/, '')}`)
    }
    dropIfSilent(this.#redis, error)
    throw this.#away
  }
}
