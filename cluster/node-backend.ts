import { messageOf, Refusal } from '../common/errors.js'
import type { Sequence } from '../common/ids.js'
import { Unanswered } from '../persistence/backend.js'
import type { Write } from '../persistence/change.js'
import { WRITER_KEY } from '../persistence/redis/claim.js'
import { type Link, RedisBackend, type RedisReceipt } from '../persistence/redis/redis-backend.js'
import type { Feed } from './feed.js'
import { FEED_PARTS, OFFSETS } from './feed-scripts.js'

interface Parts {
  link: Link
  feed: Feed
  nodeId: string
  sequence: Sequence
  maxBacklogBytes: number
}

export const GIVEN_UP = new Refusal('store_unavailable', 'The other nodes have given this one up')

/** Redis as one node's back end. A write ends only once all that the others stored before it has been applied here. */
export class NodeBackend extends RedisBackend {
  /** If so, Redis refuses this node's writes once the others have removed its record. */
  isMember = false
  /** When the last write was sent that Redis took from this node as a member. */
  acceptedAt = Number.NEGATIVE_INFINITY
  readonly #parts: Parts
  /** That of the feed at the last write. */
  #generation = 0
  #nextLook: Promise<void> | undefined

  constructor(parts: Parts) {
    const { link, nodeId, sequence, maxBacklogBytes } = parts
    super(link, `${WRITER_KEY}:${nodeId}`, FEED_PARTS)
    this.#parts = parts
    this.furtherArguments = () => [nodeId, Number(this.isMember), maxBacklogBytes, sequence.next()]
  }

  override async write(commits: readonly (readonly Write[])[], useReserve?: boolean): Promise<RedisReceipt> {
    const { feed } = this.#parts
    this.#generation = feed.generation
    feed.hold()
    const receipt = await this.#asHeartbeat(() => super.write(commits, useReserve)).catch((error) => {
      if (!(error instanceof Unanswered)) feed.release()
      throw error
    })
    return this.#inOrder(receipt)
  }

  override async settle(): Promise<RedisReceipt | undefined> {
    const receipt = await this.#asHeartbeat(() => super.settle())
    if (!receipt) this.#parts.feed.release()
    return receipt && this.#inOrder(receipt)
  }

  /** It does not wait for the store's commits, so a node that works off a backlog is not given up. */
  async beat(): Promise<void> {
    await this.#asHeartbeat(() => this.writeNothing())
  }

  /** The callers of one turn of the event loop share a round trip. */
  appliedHere(): Promise<void> {
    const { link, feed, nodeId } = this.#parts
    this.#nextLook ??= new Promise(setImmediate)
      .then(async () => {
        this.#nextLook = undefined
        const { generation } = feed
        const offset = await this.confirmed(link.redis.hget(OFFSETS, nodeId))
        if (offset === null || generation !== feed.generation) throw GIVEN_UP
        await feed.reached(Number(offset))
      })
      .catch((error) => {
        throw new Refusal('store_unavailable', `The store cannot be read: ${messageOf(error)}`)
      })
    return this.#nextLook
  }

  override onLost(listener: (cause: Error) => void): void {
    super.onLost(listener)
    this.#parts.feed.broke.listen(listener)
  }

  override close(): Promise<void> {
    this.#parts.feed.close()
    return super.close()
  }

  /** A node that cannot read its feed must fall silent, or the others would wait for it for ever. */
  async #asHeartbeat<Result>(write: () => Promise<Result>): Promise<Result> {
    const { fault } = this.#parts.feed
    if (fault) throw fault
    const sentAt = this.isMember ? performance.now() : this.acceptedAt
    const result = await write()
    this.acceptedAt = Math.max(this.acceptedAt, sentAt)
    return result
  }

  async #inOrder(receipt: RedisReceipt): Promise<RedisReceipt> {
    const { feed } = this.#parts
    // The offset of a stream that is gone means nothing, and a node that has left has none.
    const applying =
      this.#generation === feed.generation && receipt.offset >= 0 ? feed.applyThrough(receipt.offset) : undefined
    await applying?.catch((error) => Promise.reject(new Unanswered(messageOf(error))))
    return { ...receipt, onApplied: feed.release }
  }
}
