import { randomUUID } from 'node:crypto'
import { hostname } from 'node:os'
import type { Redis } from 'ioredis'
import { SetupError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import { VERSION } from '../../common/version.js'
import { keepSubscribed } from './subscription.js'

export const OWNER_KEY = 'signalbox:owner'
/** The last connection and the last receipt of the owner, or with a node's id behind it, of that node. */
export const WRITER_KEY = 'signalbox:writer'

/** Raise this with any change that a running node of the release before would misread in what nodes tell each other. */
export const PROTOCOL = 3

const ANSWER_WITHIN_MS = 2000
/** The claim of the nodes of protocol 1, and the start of that of later ones. */
const CLUSTER = 'cluster'
const ALIVE = 'alive'
const SWAP_SCRIPT = `
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
redis.call('DEL', KEYS[2])
return 1
`

export class RedisInUse extends SetupError {
  /** The message without its advice. */
  readonly fact: string

  constructor(fact: string, advice: string) {
    super(`${fact}. ${advice}`)
    this.fact = fact
  }
}

/**
 * Takes a Redis for this server and returns the claim that its writes must show. The holder listens on a channel, so a
 * crashed one is known at once by its absence, with no lease to wait out. One that was only frozen finds its writes
 * refused. All nodes that can work together hold the same claim, which so keeps those of other releases out too.
 */
export async function claimRedis(redis: Redis, listener: Redis, isCluster: boolean): Promise<string> {
  // Channels are shared by all of a Redis's databases, and each may have a cluster.
  const db = redis.options.db ?? 0
  // Protocol 1 shows what follows the @ as the holder's host.
  const claim = isCluster ? `${CLUSTER}-${PROTOCOL}:${db}@nodes of a later release` : `${randomUUID()}@${hostname()}`
  const channelOf = (holder: string): string => `signalbox:claim:${holder}${holder === CLUSTER ? `:${db}` : ''}`
  let answered = (): void => {}
  listener.on('message', (channel: string, message: string) => {
    if (channel !== channelOf(claim)) return
    if (message === ALIVE) answered()
    else redis.publish(channelOf(message), ALIVE).catch(() => {})
  })
  await keepSubscribed(listener, channelOf(claim))

  const isAlive = async (holder: string): Promise<boolean> => {
    const answer = new Promise<boolean>((resolve) => {
      answered = () => resolve(true)
      setTimeout(resolve, ANSWER_WITHIN_MS, false).unref()
    })
    return (await redis.publish(channelOf(holder), claim)) > 0 && answer
  }
  for (;;) {
    const holder = await redis.get(OWNER_KEY)
    if (holder === claim) return claim
    if (holder && (await isAlive(holder))) throw inUseBy(holder, isCluster)
    if (await redis.eval(SWAP_SCRIPT, 2, OWNER_KEY, WRITER_KEY, holder ?? '', claim)) return claim
  }
}

function inUseBy(holder: string, isCluster: boolean): RedisInUse {
  if (!holder.startsWith(CLUSTER)) {
    return new RedisInUse(
      `Another Signalbox server, on ${printable(holder.split('@')[1] ?? '')}, is using this Redis`,
      'Stop it, or set SIGNALBOX_REDIS_URL to another database, or SIGNALBOX_CLUSTER=true on both',
    )
  }
  if (!isCluster) {
    return new RedisInUse(
      'Another Signalbox server is using this Redis, as part of a cluster',
      'Stop the cluster, or join it with SIGNALBOX_CLUSTER=true',
    )
  }
  const release = Number(/^\w+-(\d+)/.exec(holder)?.[1] ?? 1) < PROTOCOL ? 'an earlier' : 'a later'
  return new RedisInUse(
    `Nodes of ${release} release are running on this Redis, and pass on messages in another way than this one (${VERSION})`,
    'Stop them all, then start this one',
  )
}
