import { createRequire } from 'node:module'
import { Redis } from 'ioredis'
import { messageOf, SetupError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import type { QoS } from '../port.js'
import type { AedesImport, ImportedMessage, ImportedSession, Omission } from './deployment.js'

const TIMEOUT_MS = 10_000
const AT_ONCE = 200

export type Deployment = Pick<AedesImport, 'retained' | 'messages' | 'sessions'> & { notCarriedOver: Omission[] }

interface StoredPacket {
  cmd?: string
  brokerId?: string
  brokerCounter?: number | string
  topic?: unknown
  payload?: unknown
  qos?: unknown
  messageId?: number
  properties?: object
}

/** The part of `aedes-persistence-redis` that reads. */
interface Persistence {
  createRetainedStream(topic: string): AsyncIterable<StoredPacket>
  subscriptionsByClient(client: { id: string }): Promise<{ topic: unknown; qos: unknown }[]>
  outgoingStream(client: { id: string }): AsyncIterable<StoredPacket>
}

/** Redis has failed, as opposed to one record in it. */
class RedisFailure extends SetupError {}

/** Reads all that a stock Aedes keeps in a Redis, and writes nothing there. */
export async function readAedes(typed: string): Promise<Deployment> {
  const text = typed.trim().includes('://') ? typed.trim() : `redis://${typed.trim()}`
  if (!/^rediss?:\/\//.test(text) || !URL.canParse(text))
    throw new SetupError("Give the address of Aedes's Redis, such as redis://:password@localhost:6379/0")
  const options = { lazyConnect: true, retryStrategy: () => null, enableReadyCheck: false, commandTimeout: TIMEOUT_MS }
  const redis = new Redis(text, options)
  const where = `the Redis at ${new URL(text).host}`
  let firstError: unknown
  redis.on('error', (error) => {
    firstError ??= error
  })
  const failure = (error: unknown): Error => new RedisFailure(`Cannot read ${where}: ${messageOf(firstError ?? error)}`)
  try {
    await redis.connect().catch((error) => Promise.reject(failure(error)))
    // A database that cannot be selected is reported only as an event, and the first one would be read instead.
    await redis.exists('clients').catch((error) => Promise.reject(failure(error)))
    if (firstError) throw failure(firstError)
    const deployment = await new Reader(redis, failure).read()
    if (Object.values(deployment).every((list) => list.length === 0))
      throw new SetupError(`There is no data of Aedes's in ${where}. Check the database number, and any ?keyPrefix=`)
    return deployment
  } finally {
    redis.disconnect()
  }
}

class Reader {
  readonly #redis: Redis
  readonly #failure: (error: unknown) => Error
  readonly #persistence: Persistence
  readonly #found: Deployment = { retained: [], messages: [], sessions: [], notCarriedOver: [] }
  readonly #places = new Map<string, number>()
  /** How many of each queue's messages are gone, by the queue's key. */
  readonly #missing = new Map<string, number>()

  constructor(redis: Redis, failure: (error: unknown) => Error) {
    this.#redis = redis
    this.#failure = failure
    // The adapter tidies up as it reads, so it gets a connection that cannot write.
    const conn = {
      getBuffer: (key: string) => this.#ask(redis.getBuffer(key)),
      hgetBuffer: (key: string, field: string) => this.#ask(redis.hgetBuffer(key, field)),
      hgetallBuffer: (key: string) => this.#ask(redis.hgetallBuffer(key)),
      // It would stop after a thousand messages.
      lrange: (key: string) => this.#ask(redis.lrange(key, 0, -1)),
      lrem: (queue: string, _count: number, key: string) => {
        // It leaves the other kind of key in the queue after each finished delivery at QoS 2.
        if (key.startsWith('packet:')) this.#missing.set(queue, (this.#missing.get(queue) ?? 0) + 1)
      },
    }
    const Adapter = createRequire(import.meta.url)('aedes-persistence-redis/asyncPersistence.js')
    this.#persistence = new Adapter({ conn })
  }

  async read(): Promise<Deployment> {
    const redis = this.#redis
    const unreleased = new Map<string, number[]>()
    const clientIds = new Set(await this.#ask(redis.smembers('clients')))
    // The adapter has no way to list sessions or messages in flight.
    for (const key of await this.#keys()) {
      const [kind, first = '', second, third] = key.split(':')
      if ((kind === 'client' || kind === 'outgoing') && first && second === undefined) clientIds.add(decoded(first))
      else if (kind === 'will' && second)
        this.#omit(`the will of ${quote(decoded(second))}`, 'it belongs to a connection')
      else if (kind === 'retained' && first)
        this.#omit(`the retained message on ${quote(decoded(first))}`, 'it is stored as for a Redis Cluster')
      else if (kind === 'incoming' && isPacketId(Number(second)) && third === undefined) {
        clientIds.add(decoded(first))
        unreleased.set(decoded(first), [...(unreleased.get(decoded(first)) ?? []), Number(second)])
      }
    }
    await this.#each(await this.#ask(redis.hkeys('retained')), 'the retained message on', (topic) =>
      this.#retained(topic),
    )
    await this.#each([...clientIds], 'the session of', (id) => this.#session(id, unreleased.get(id) ?? []))
    return this.#found
  }

  async #keys(): Promise<Set<string>> {
    const prefix = this.#redis.options.keyPrefix ?? ''
    const keys = new Set<string>()
    let cursor = '0'
    do {
      const [next, page] = await this.#ask(this.#redis.scan(cursor, 'COUNT', 5000))
      for (const key of page) if (key.startsWith(prefix)) keys.add(key.slice(prefix.length))
      cursor = next
    } while (cursor !== '0')
    return keys
  }

  /** What cannot be read is left out as a whole. */
  async #each(names: string[], kind: string, read: (name: string) => Promise<void>): Promise<void> {
    const attempt = (name: string): Promise<void> =>
      read(name).catch((error) => {
        if (error instanceof RedisFailure) throw error
        this.#omit(`${kind} ${quote(name)}`, `it cannot be read: ${messageOf(error)}`)
      })
    names.sort()
    for (let start = 0; start < names.length; start += AT_ONCE)
      await Promise.all(names.slice(start, start + AT_ONCE).map(attempt))
  }

  async #retained(topic: string): Promise<void> {
    const fault = topicFault(topic)
    if (fault) throw new Error(fault)
    for await (const packet of this.#persistence.createRetainedStream(topic))
      this.#found.retained.push({ ...this.#messageOf(packet), packetId: undefined })
  }

  async #session(clientId: string, unreleased: number[]): Promise<void> {
    const client = { id: clientId }
    const session: ImportedSession = { clientId, subscriptions: [], queue: [], delivered: [], unreleased }
    for (const { topic, qos } of await this.#persistence.subscriptionsByClient(client)) {
      if (typeof topic !== 'string' || !isQos(qos)) throw new Error('a subscription is damaged')
      session.subscriptions.push({ filter: topic, qos })
    }
    const queue = new Set<number>()
    for await (const packet of this.#persistence.outgoingStream(client)) {
      if (packet.cmd === 'pubrel' && isPacketId(packet.messageId)) session.delivered.push(packet.messageId)
      else queue.add(this.#placeOf(packet))
    }
    const missing = this.#missing.get(`outgoing:${encodeURIComponent(clientId)}`)
    if (missing) this.#omit(`${missing} of the messages for ${quote(clientId)}`, 'they have expired or gone from Redis')
    this.#found.sessions.push({ ...session, queue: [...queue] })
  }

  #placeOf(packet: StoredPacket): number {
    const id = idOf(packet)
    const place = this.#places.get(id) ?? this.#found.messages.push(this.#messageOf(packet)) - 1
    this.#places.set(id, place)
    return place
  }

  #messageOf(packet: StoredPacket): ImportedMessage {
    const { topic, payload = '', qos = 0, messageId, properties } = packet
    if (typeof topic !== 'string' || !isQos(qos) || !(typeof payload === 'string' || payload instanceof Uint8Array))
      throw new Error('a message is damaged')
    if (properties && Object.keys(properties).length > 0)
      this.#omit(`the properties of a message on ${quote(topic)}`, 'MQTT 5 properties are not read')
    const packetId = isPacketId(messageId) ? messageId : undefined
    return { id: idOf(packet), topic, payload: Buffer.from(payload).toString('base64'), qos, packetId }
  }

  #omit(what: string, reason: string): void {
    this.#found.notCarriedOver.push({ what, reason })
  }

  #ask<Reply>(reply: Promise<Reply>): Promise<Reply> {
    return reply.catch((error) => Promise.reject(this.#failure(error)))
  }
}

function idOf({ brokerId, brokerCounter }: StoredPacket): string {
  return `${brokerId}:${brokerCounter}`
}

function isQos(value: unknown): value is QoS {
  return value === 0 || value === 1 || value === 2
}

function isPacketId(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 1 && (value as number) <= 65_535
}

function decoded(part: string): string {
  try {
    return decodeURIComponent(part)
  } catch {
    return part
  }
}
