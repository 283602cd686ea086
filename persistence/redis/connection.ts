import { isIP } from 'node:net'
import { Redis, type RedisOptions } from 'ioredis'
import { messageOf, SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'

export const COMMAND_TIMEOUT_MS = 5000
const SENTINEL_SCHEME = /^rediss?\+sentinel:/
export const RECONNECT_MS = 200
const REMIND_EVERY_MS = 10_000

/** The URL without its password, for logs. */
export function redisAddress(url: string): string {
  return url.replace(/\/\/.*@/, '//').replace(/\?.*/, '')
}

/** Without its list of hosts, it is a URL like any other. */
function splitSentinelUrl(url: string): { hosts: string[]; rest: URL } {
  const [, login = '', hosts = '', path = ''] = /\/\/(.*@)?([^/]+)(.*)/.exec(url) ?? []
  return { hosts: hosts.split(','), rest: new URL(`redis://${login}sentinel${path}`) }
}

/** Reads `redis[s]+sentinel://[[user]:password@]host[:port][,host[:port]]…/name[/db][?sentinelPassword=…]`. */
function sentinelOptions(url: string): RedisOptions {
  const { hosts, rest } = splitSentinelUrl(url)
  const { username, password, pathname, searchParams } = rest
  const [, name = '', db] = pathname.split('/')
  const sentinels = hosts.map((address) => {
    const { hostname, port } = new URL(`redis://${address.trim()}`)
    return { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || 26_379) }
  })
  return {
    sentinels,
    name: decodeURIComponent(name),
    db: Number(db || 0),
    username: decodeURIComponent(username) || undefined,
    password: decodeURIComponent(password) || undefined,
    sentinelPassword: searchParams.get('sentinelPassword') ?? undefined,
    sentinelRetryStrategy: () => RECONNECT_MS,
    sentinelCommandTimeout: COMMAND_TIMEOUT_MS / 5,
    failoverDetector: true,
    // Each certificate is checked against the address that is dialled, which for the master is the one that Sentinel gives.
    ...(url.startsWith('rediss') && { tls: {}, sentinelTLS: {}, enableTLSForSentinelMode: true }),
  }
}

/** Node names no host in its handshake unless told to, and hosted Redis is often found by that name (SNI). */
function tlsOptions(url: string): RedisOptions {
  const { protocol, hostname } = new URL(url)
  const isName = !isIP(hostname.replace(/^\[|\]$/g, ''))
  return protocol === 'rediss:' && isName ? { tls: { servername: hostname } } : {}
}

/** ioredis gives up for good if it hears of a failover just while it asks a Sentinel for the master. This goes on. */
class SentinelRedis extends Redis {
  #isWanted = true

  constructor(options: RedisOptions) {
    super(options)
    this.on('end', () => this.#isWanted && this.connect().catch(() => {}))
  }

  override disconnect(reconnect = false): void {
    if (!reconnect) this.#isWanted = false
    super.disconnect(reconnect)
  }
}

export type Connect = typeof connectRedis

/** Connects, waiting for as long as it takes Redis to start. While it is away later, commands fail at once. */
export function connectRedis(url: string, log: Log, signal?: AbortSignal): Promise<Redis> {
  signal?.throwIfAborted()
  const options = {
    enableOfflineQueue: false,
    // A write that was cut off may have been applied, so it is never sent again behind the caller's back.
    autoResendUnfulfilledCommands: false,
    // ioredis would leave a failure unheard, which ends the process, and forget the channel. See subscription.ts.
    autoResubscribe: false,
    maxRetriesPerRequest: 0,
    commandTimeout: COMMAND_TIMEOUT_MS,
    // How long a connection that is being closed may keep the process alive.
    disconnectTimeout: RECONNECT_MS,
    retryStrategy: () => RECONNECT_MS,
    // A master that has become a replica keeps its connections, and refuses each write.
    reconnectOnError: (error: Error) => error.message.includes('READONLY'),
  }
  const redis = SENTINEL_SCHEME.test(url)
    ? new SentinelRedis({ ...options, ...sentinelOptions(url) })
    : new Redis(url, { ...options, ...tlsOptions(url) })
  return new Promise((resolve, reject) => {
    let remindedAt = Number.NEGATIVE_INFINITY
    const giveUp = (error: unknown): void => {
      redis.disconnect()
      reject(error)
    }
    const abort = (): void => giveUp(signal?.reason)
    const onError = (error: Error): void => {
      if (/^(WRONGPASS|NOAUTH|NOPERM|ERR)/.test(error.message)) {
        giveUp(new SetupError(`Redis at ${redisAddress(url)} says: ${error.message}. Check SIGNALBOX_REDIS_URL`))
      } else if (performance.now() - remindedAt > REMIND_EVERY_MS) {
        remindedAt = performance.now()
        log.warn(
          { cause: error.message },
          `Waiting for Redis at ${redisAddress(url)}${sentinelHint(url, error.message)}`,
        )
      }
    }
    signal?.addEventListener('abort', abort)
    redis.on('error', onError).once('ready', () => {
      signal?.removeEventListener('abort', abort)
      // From here on the store reports outages.
      redis.on('error', () => {}).off('error', onError)
      resolve(redis)
    })
  })
}

/** ioredis calls every fault of the Sentinels unreachability, and does not pass on why a handshake has failed. */
function sentinelHint(url: string, cause: string): string {
  if (!SENTINEL_SCHEME.test(url)) return ''
  if (/Last error: (NOAUTH|WRONGPASS)/.test(cause)) return '. Its Sentinels want their password, as ?sentinelPassword=…'
  if (cause.includes('No such master')) return '. Its Sentinels know no master of that name'
  if (/unknown command .sentinel/i.test(cause)) return '. That is no Sentinel: for Redis itself, use redis://'
  if (url.startsWith('rediss')) return '. If a private CA has signed its certificates, set NODE_EXTRA_CA_CERTS'
  return cause.includes('Connection is closed') ? '. If its Sentinels speak TLS, use rediss+sentinel://' : ''
}

/** On a silent connection each later command would wait out its timeout too, and TCP may never give up. */
export function dropIfSilent(redis: Redis, error: unknown): void {
  if (messageOf(error) === 'Command timed out' && redis.status === 'ready') redis.stream.destroy()
}

/** Refuses a Sentinel or a Redis Cluster in Redis's place, and warns of settings that are ignored, or with which Redis loses data. */
export async function checkRedis(redis: Redis, url: string, log: Log): Promise<void> {
  const info = await redis.info().catch(() => '')
  // Valkey calls it server_mode.
  const mode = /^(?:redis|server)_mode:(\w+)/m.exec(info)?.[1]
  if (mode === 'cluster')
    throw new SetupError(
      `${redisAddress(url)} runs in cluster mode, which splits the keys. Use one with "cluster-enabled no", and Sentinel for failover`,
    )
  if (mode === 'sentinel')
    throw new SetupError(
      `${redisAddress(url)} is a Sentinel. Write SIGNALBOX_REDIS_URL as redis+sentinel://host:port/name`,
    )
  for (const option of SENTINEL_SCHEME.test(url) ? splitSentinelUrl(url).rest.searchParams.keys() : [])
    if (option !== 'sentinelPassword') log.warn({ option }, 'SIGNALBOX_REDIS_URL has an option that is not known')
  for (const risk of await riskySettings(redis, info)) log.warn({}, risk)
}

/** The settings with which Redis loses data, each with what to set. `info` is its answer to INFO. */
export async function riskySettings(redis: Redis, info: string): Promise<string[]> {
  const risks: string[] = []
  // Hosted Redis often forbids CONFIG.
  const [, fsync] = (await redis.config('GET', 'appendfsync').catch(() => [])) as string[]
  if (info.includes('aof_enabled:0')) {
    risks.push('Redis has appendonly off, so its restart loses data. Set "appendonly yes" and "appendfsync always"')
  } else if (fsync !== undefined && fsync !== 'always') {
    risks.push(`Redis has "appendfsync ${fsync}", so a power cut loses the last writes. Set "appendfsync always"`)
  }
  const policy = /maxmemory_policy:(\S+)/.exec(info)?.[1] ?? 'noeviction'
  if (policy !== 'noeviction') {
    risks.push(`Redis may evict keys (${policy}), which would lose data. Set "maxmemory-policy noeviction"`)
  }
  return risks
}
