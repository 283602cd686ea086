import { setTimeout as sleep } from 'node:timers/promises'
import type { Redis } from 'ioredis'
import type { Log } from '../../common/log.js'
import { type Connect, connectRedis, dropIfSilent } from './connection.js'
import { CLEAR_SCRIPT, LEFTOVERS, MAILBOX } from './mailbox-scripts.js'
import { Replicas } from './replicas.js'

const BLOCK_MS = 1000
const RETRY_MS = 50
/** An entry can hold megabytes, so the number that is asked for at once follows the size of the last ones. */
const MOST_ENTRIES = 64
const LARGE_READ_BYTES = 2 * 1024 * 1024
/** What has been read stays for this long or twice that, since it may not have reached a client when the node dies. */
const KEEP_MS = 1000
const MOST_KEPT_BYTES = 32 * 1024 * 1024

/** The posts that one flush had for one node. */
export interface Parcel {
  from: string
  bytes: Buffer
}

interface Place {
  id: string
  offset: number
}

export interface MailboxOptions {
  url: string
  nodeId: string
  replicas: number
  maxBacklogBytes: number
  log: Log
  connect?: Connect | undefined
}

export interface Reader {
  /** The next parcel waits for it. */
  take(parcel: Parcel): Promise<void> | undefined
  /** With the number of bytes that never came. It is below zero if Redis has lost what had come already. */
  onGap(bytes: number): void
}

/** What the nodes post to this one: in the order of their commits, each once, and whole through a loss of Redis. */
export class Mailbox {
  readonly #options: MailboxOptions
  readonly #redis: Redis
  readonly #replicas: Replicas | undefined
  readonly #closing = new AbortController()
  #read: Place = { id: '0', offset: 0 }
  #cleared = this.#read
  #nextToClear = { place: this.#read, since: 0 }

  static async open(options: MailboxOptions, signal?: AbortSignal): Promise<Mailbox> {
    return new Mailbox(options, await (options.connect ?? connectRedis)(options.url, options.log, signal))
  }

  private constructor(options: MailboxOptions, redis: Redis) {
    this.#options = options
    this.#redis = redis
    this.#replicas = options.replicas > 0 ? new Replicas(redis, options.replicas) : undefined
  }

  /** Rejects if Redis does not let this user read it. */
  async listen(reader: Reader): Promise<void> {
    await this.#clear(this.#read)
    await this.#redis.xread('STREAMS', MAILBOX + this.#options.nodeId, '0')
    void this.#keepReading(reader)
  }

  /** What a node that has left was sent at its end, read or not. It is removed afterwards. */
  async *leftBy(nodeId: string): AsyncGenerator<Parcel> {
    const redis = await (this.#options.connect ?? connectRedis)(
      this.#options.url,
      this.#options.log,
      this.#closing.signal,
    )
    try {
      for (let after = '0'; ; ) {
        const entries = await redis.xrangeBuffer(LEFTOVERS + nodeId, `(${after}`, '+', 'COUNT', 8)
        if (entries.length === 0) break
        for (const entry of entries.map(entryOf)) {
          yield entry
          after = entry.id
        }
      }
      await redis.unlink(LEFTOVERS + nodeId)
    } finally {
      redis.disconnect()
    }
  }

  close(): void {
    this.#closing.abort()
    this.#replicas?.close()
    this.#redis.disconnect()
  }

  async #keepReading(reader: Reader): Promise<void> {
    const key = MAILBOX + this.#options.nodeId
    for (let count = 1; !this.#closing.signal.aborted; ) {
      try {
        const streams = await this.#redis.xreadBuffer('COUNT', count, 'BLOCK', BLOCK_MS, 'STREAMS', key, this.#read.id)
        const entries = streams?.[0]?.[1].map(entryOf) ?? []
        // A message that a failover takes back is sent again by its publisher, and would then arrive twice.
        if (entries.length > 0 && this.#replicas) await this.#replicas.confirm()
        let size = 0
        for (const entry of entries) {
          const missed = entry.offset - entry.bytes.length - this.#read.offset
          this.#read = { id: entry.id, offset: entry.offset }
          size += entry.bytes.length
          if (missed !== 0) reader.onGap(missed)
          const taking = reader.take(entry)
          if (taking) await taking
        }
        count = size > LARGE_READ_BYTES ? 1 : Math.min(count * 2, MOST_ENTRIES)
        await this.#clearOld()
      } catch (error) {
        // The store reports the outage.
        dropIfSilent(this.#redis, error)
        count = 1
        await sleep(RETRY_MS)
      }
    }
  }

  async #clearOld(): Promise<void> {
    const keptBytes = this.#read.offset - this.#cleared.offset
    const isTooMuch = keptBytes < 0 || keptBytes > Math.min(MOST_KEPT_BYTES, this.#options.maxBacklogBytes / 4)
    if (!isTooMuch && performance.now() - this.#nextToClear.since < KEEP_MS) return
    const place = isTooMuch ? this.#read : this.#nextToClear.place
    this.#nextToClear = { place: this.#read, since: performance.now() }
    if (place !== this.#cleared) await this.#clear(place)
  }

  async #clear(place: Place): Promise<void> {
    const { nodeId } = this.#options
    await this.#redis.eval(CLEAR_SCRIPT, 1, MAILBOX + nodeId, nodeId, place.id, place.offset)
    this.#cleared = place
  }
}

function entryOf([id, [, from, , offset, , bytes]]: [Buffer, Buffer[]]): Parcel & Place {
  return { id: String(id), from: String(from), offset: Number(String(offset)), bytes: bytes as Buffer }
}
